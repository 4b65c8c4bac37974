package rotation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/providers"
	"github.com/keyrelay/keyrelay/vendors"
)

// addWait is how long adding a shop waits for its key to reach the stores.
const addWait = 10 * time.Second

// The reasons for which a key does not make a shop, beside being malformed.
var (
	ErrKeyRefused = errors.New("the key was not taken")
	ErrNoVerdict  = errors.New("the vendor gives no verdict on the key")
)

// An Addition is a shop to be registered together with its first key.
type Addition struct {
	// Spec may lack the account, which is then learnt from the key. If it names no issuer, the vendor's own API
	// becomes that where the profile allows, unless ByHand is set.
	shop.Spec
	ByHand bool
	// Key is a text with the key in it. If it is nil, the key is taken from the spec's locations.
	Key []byte
}

// Add registers a new shop with a key that the vendor accepts, or else leaves nothing behind. The
// warnings say what would stop a later rotation.
func (e *Engine) Add(ctx context.Context, name shop.Name, add Addition, by shop.Principal) (_ *shop.Shop, warnings []string, err error) {
	draft, key, err := e.draftShop(ctx, name, add)
	if err != nil {
		return nil, nil, err
	}
	if err := e.preflightChecks(ctx, draft, nil).Err(); err != nil {
		return nil, nil, err
	}
	// From here the shop exists, and a caller who hangs up must not leave it without its key.
	ctx = context.WithoutCancel(ctx)
	if err := e.Ledger.Create(ctx, draft); err != nil {
		return nil, nil, err
	}
	r, _, err := e.Submit(ctx, name, key, shop.Request{By: by, Reason: "the shop was added"})
	if err == nil {
		if r = e.Await(ctx, r, addWait, (*shop.Rotation).EndedOrAwaitsPerson); r.TurnedDown(key.Fingerprint()) {
			err = fmt.Errorf("%w: %s", ErrKeyRefused, r.Summary())
		}
	}
	if err != nil {
		return nil, nil, errors.Join(err, e.DeleteShop(ctx, name, true))
	}
	s, err := e.Ledger.Shop(ctx, name)
	if err != nil {
		return nil, nil, err
	}
	return s, e.warningsForNewShop(ctx, s), nil
}

// draftShop checks an addition, and returns the shop that it would make, and that shop's key.
func (e *Engine) draftShop(ctx context.Context, name shop.Name, add Addition) (draft *shop.Shop, key apikey.Key, err error) {
	if _, err := e.Ledger.Head(ctx, name); err == nil {
		return nil, key, shop.BadField("name", `%w; to give it a key, run "keyrelay rotate %s"`, shop.ErrShopExists, name)
	} else if !errors.Is(err, shop.ErrNoShop) {
		return nil, key, err
	}
	setup, spec := e.setup(), add.Spec
	if spec.Environment, err = setup.environmentOf(spec); err != nil {
		return nil, key, err
	}
	vendor := setup.Environments[spec.Environment].Profile
	if spec.Issuer == "" && !add.ByHand && vendor.Create != nil {
		spec.Issuer = shop.VendorIssuer
	}
	// The rest of the spec is checked before the key goes anywhere, with a stand-in for an account that is to be learnt.
	learn := spec.ShopID == "" && vendor.NeedsAccount()
	if learn && !vendor.TellsAccount() {
		return nil, key, errAccountUntold(vendor)
	} else if learn {
		spec.ShopID = shop.ID(vendor.Account.Prefix + "unknown")
	}
	reservations, err := e.resolve(ctx, name, &spec)
	if err != nil {
		return nil, key, err
	}
	if add.Key != nil {
		key, err = apikey.ParseFor(vendor, add.Key)
	} else {
		key, err = e.keyInLocations(ctx, shop.New(name, spec, reservations, e.Now(), setup.rules), len(add.Locations))
	}
	if err != nil {
		return nil, key, err
	}
	key.Conceal()
	result := setup.Vendor.Probe(ctx, spec.Account, key, shop.Urgent)
	switch {
	case learn && result.Owner != "":
		spec.ShopID = result.Owner
	case learn && (result.Status == shop.KeyAccepted || result.OtherShop):
		return nil, key, errAccountUntold(vendor)
	case result.Status == shop.KeyRejected:
		return nil, key, fmt.Errorf("%w: %s", ErrKeyRefused, result.Why)
	case result.Status != shop.KeyAccepted:
		return nil, key, fmt.Errorf("%w: %s", ErrNoVerdict, result.Why)
	}
	return shop.New(name, spec, reservations, e.Now(), setup.rules), key, nil
}

func errAccountUntold(vendor *vendors.Profile) error {
	example := ""
	if vendor.Account.Example != "" {
		example = ", such as " + vendor.Account.Example
	}
	return shop.BadField("shop_id", "%s does not say whose key this is, perhaps because the key may not read its own account; "+
		"give the account's id%s", vendor.Title, example)
}

// keyInLocations returns the key that a shop's first few locations have. The local store, as a default, is not among
// those: it may still have the key of a shop that was deleted.
func (e *Engine) keyInLocations(ctx context.Context, s *shop.Shop, named int) (key apikey.Key, err error) {
	var holder *shop.Location
	for _, l := range s.Locations[:named] {
		switch found, err := e.stores.read(ctx, s, l.Address); {
		case err != nil:
			return key, &shop.PreflightError{Problems: []string{redact.Line(l.String() + ": " + err.Error())}}
		case found.Content != providers.HoldsKey:
		case holder != nil && !found.Key.Equal(key):
			return key, shop.BadField("locations", "%s and %s have different keys; hand in the one that is meant", holder, l)
		default:
			key, holder = found.Key, l
		}
	}
	if holder == nil {
		return key, fmt.Errorf("%w, and no location has one", shop.ErrNoKey)
	}
	return key, nil
}

// warningsForNewShop finds out now, by calls that change nothing, what the first rotation would run into.
func (e *Engine) warningsForNewShop(ctx context.Context, s *shop.Shop) []string {
	if !s.HasUsableKey() {
		return nil
	}
	preflight := e.preflight(ctx, s, time.Minute)
	var warnings []string
	for _, problem := range preflight.Problems {
		warnings = append(warnings, "a rotation would fail now: "+problem)
	}
	if vendor := e.VendorOf(s); vendor.List != nil && e.IssuesByProfile(s) {
		ctx, cancel := context.WithTimeout(ctx, stepTimeout)
		defer cancel()
		if _, err := e.list(ctx, s); err != nil {
			warnings = append(warnings, redact.Line(fmt.Sprintf("%s does not let Keyrelay list keys (%v), so expect it to refuse to make one; "+
				"give the key that right, or give the profile a create.credential that works", vendor.Title, err)))
		}
	}
	return append(warnings, preflight.Warnings...)
}

// An Offer is an environment to which a shop can be added.
type Offer struct {
	Environment shop.EnvironmentName
	Vendor      *vendors.Profile
}

// Offers returns the environments by their vendors' titles.
func (e *Engine) Offers() (offers []Offer) {
	environments := e.setup().Environments
	for _, name := range slices.Sorted(maps.Keys(environments)) {
		offers = append(offers, Offer{name, environments[name].Profile})
	}
	slices.SortStableFunc(offers, func(a, b Offer) int {
		return cmp.Compare(strings.ToLower(a.Vendor.Title), strings.ToLower(b.Vendor.Title))
	})
	return offers
}
