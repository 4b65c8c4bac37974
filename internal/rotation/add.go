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
	ErrUnfit      = errors.New("the shop could not be rotated")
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

// Add registers a new shop with a key that the vendor accepts, if it passes the preflight of a rotation.
// Otherwise it leaves nothing behind. An addition that is sent again with its key succeeds again.
func (e *Engine) Add(ctx context.Context, name shop.Name, add Addition, by shop.Principal) (s *shop.Shop, warnings []string, err error) {
	setup, spec := e.setup(), add.Spec
	if spec.Environment, err = setup.environmentOf(spec); err != nil {
		return nil, nil, err
	}
	vendor := setup.Environments[spec.Environment].Profile
	if spec.Issuer == "" && !add.ByHand && vendor.Create != nil {
		spec.Issuer = shop.VendorIssuer
	}
	var key apikey.Key
	if add.Key != nil {
		if key, err = apikey.ParseFor(vendor, add.Key); err != nil {
			return nil, nil, err
		}
	}
	// The second of two requests with one key has to find the shop of the first.
	e.runExclusive("add "+string(key.Fingerprint()), func() { s, warnings, err = e.add(ctx, name, spec, key, by) })
	return s, warnings, err
}

func (e *Engine) add(ctx context.Context, name shop.Name, spec shop.Spec, key apikey.Key, by shop.Principal) (
	s *shop.Shop, warnings []string, err error,
) {
	errExists := shop.BadField("name", `%w; give it a key with "keyrelay rotate %s", or change it with "keyrelay apply"`,
		shop.ErrShopExists, name)
	existing, err := e.Ledger.Shop(ctx, name)
	if err != nil && !errors.Is(err, shop.ErrNoShop) {
		return nil, nil, err
	} else if existing != nil && (key.IsZero() || key.Fingerprint() != existing.Key.Fingerprint) {
		return nil, nil, errExists
	}
	defer func() {
		if s == nil && existing == nil {
			e.keys.forget(name) // the rehearsal has cached the key
		}
	}()
	draft, key, warnings, err := e.draftShop(ctx, name, &spec, key)
	if err != nil {
		return nil, nil, err
	} else if existing != nil {
		if changes, err := existing.Differences(spec); err != nil || len(changes) > 0 {
			return nil, nil, errExists
		}
		return existing, warnings, nil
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
		return nil, nil, cmp.Or(e.DeleteShop(ctx, name, true), err) // a refusal would say that no shop is left
	}
	s, err = e.Ledger.Shop(ctx, name)
	return s, warnings, err
}

// draftShop completes a spec and checks it with its key, by calls that change nothing. It returns the shop
// that they would make. With no key, it takes the one that the spec's locations have.
func (e *Engine) draftShop(ctx context.Context, name shop.Name, spec *shop.Spec, given apikey.Key) (
	draft *shop.Shop, key apikey.Key, warnings []string, err error,
) {
	// The rest of the spec is checked before the key goes anywhere, with a stand-in for an account that is to be learnt.
	rules, named := e.setup().rules, spec.Locations
	vendor := rules.VendorOf(spec.Environment)
	learn := spec.ShopID == "" && vendor.NeedsAccount()
	if learn && !vendor.TellsAccount() {
		return nil, key, nil, errAccountUntold(vendor)
	} else if learn {
		spec.ShopID = shop.ID(vendor.Account.Prefix + "unknown")
	}
	reservations, err := e.resolve(ctx, name, spec)
	if err != nil {
		return nil, key, nil, err
	}
	// Another shop's location is not even read, since its key would be sent to this shop's vendor.
	if err := e.checkUnreserved(ctx, reservations); err != nil {
		return nil, key, nil, err
	}
	build := func() *shop.Shop { return shop.New(name, *spec, reservations, e.Now(), rules) }
	if key, err = e.chooseKey(ctx, build(), named, given); err != nil {
		return nil, key, nil, err
	}
	verdict := e.setup().Vendor.Probe(ctx, spec.Account, key, shop.Urgent)
	if learn && verdict.Owner != "" {
		spec.ShopID, learn = verdict.Owner, false
		verdict = e.setup().Vendor.Probe(ctx, spec.Account, key, shop.Urgent)
	}
	switch {
	case learn && (verdict.Status == shop.KeyAccepted || verdict.OtherShop):
		return nil, key, nil, errAccountUntold(vendor)
	case verdict.Status == shop.KeyRejected:
		return nil, key, nil, fmt.Errorf("%w: %s", ErrKeyRefused, verdict.Why)
	case verdict.Status != shop.KeyAccepted:
		return nil, key, nil, fmt.Errorf("%w: %s", ErrNoVerdict, verdict.Why)
	}
	warnings, err = e.rehearse(ctx, build(), key, verdict.ID, len(named) == 0)
	return build(), key, warnings, err
}

func errAccountUntold(vendor *vendors.Profile) error {
	example := ""
	if vendor.Account.Example != "" {
		example = ", such as " + vendor.Account.Example
	}
	return shop.BadField("shop_id", "%s does not say whose key this is, perhaps because the key may not read its own account; "+
		"give the account's id%s", vendor.Title, example)
}

func (e *Engine) checkUnreserved(ctx context.Context, wanted []shop.Reservation) error {
	granted, err := e.Ledger.Reservations(ctx)
	for _, r := range wanted {
		err = cmp.Or(err, r.Check(granted))
	}
	return err
}

// chooseKey returns the key that was given, or else the one in the locations that were named. Programs may read
// those, so a key that works there is not replaced. The local store, as a default, has only keys of deleted shops.
func (e *Engine) chooseKey(ctx context.Context, s *shop.Shop, named []shop.LocationSpec, given apikey.Key) (apikey.Key, error) {
	key, source := given, ""
	for _, l := range named {
		switch found, err := e.stores.read(ctx, s, l.Address); {
		case err != nil:
			return key, fmt.Errorf("%w: %s", ErrUnfit, redact.Line(l.String()+": "+err.Error()))
		case found.Content != providers.HoldsKey || found.Key.Equal(key):
		case key.IsZero():
			key, source = found.Key, l.String()
		case given.IsZero():
			return key, shop.BadField("locations", "%s and %s have different keys; hand in the one that is meant", source, l)
		default:
			theirs := e.setup().Vendor.Probe(ctx, s.Account, found.Key, shop.Urgent)
			if theirs.Status != shop.KeyRejected || theirs.OtherShop {
				return key, shop.BadField("locations", "%s holds another key, %s, which the vendor does not reject; "+
					"add the shop with that key and then rotate, or empty the location", l, found.Key.Fingerprint())
			}
		}
	}
	if key.IsZero() {
		return key, fmt.Errorf("%w, and no location has one", shop.ErrNoKey)
	}
	key.Conceal()
	return key, nil
}

// rehearse gives its key to a shop that is never saved, and finds out what that shop's first rotation would run into.
// Local says that the shop has the local store by default.
func (e *Engine) rehearse(ctx context.Context, s *shop.Shop, key apikey.Key, id shop.KeyID, local bool) (
	warnings []string, err error,
) {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	if sibling, err := e.siblingWith(ctx, s, key.Fingerprint()); err != nil {
		return nil, err
	} else if sibling != "" {
		return nil, fmt.Errorf("%w: it is that of the shop %s", ErrKeyRefused, sibling)
	}
	s.Key = &shop.Key{State: shop.Current, Status: shop.KeyAccepted, Generation: 1, ID: id}
	s.Key.Fingerprint, s.Key.Sealed = key.Fingerprint(), e.seal(key).Box
	s.Keys = []*shop.Key{s.Key}

	vendor := e.VendorOf(s)
	switch err := e.tryKeyCalls(ctx, s); {
	case err != nil && e.IssuesByProfile(s):
		return nil, fmt.Errorf("%w: Keyrelay cannot make its keys at %s, since %s. Give the profile a create.credential that "+
			"works, or the key that right, or have a person make each key (--issuer none)",
			ErrUnfit, vendor.Title, redact.Line(err.Error()))
	case err != nil:
		warnings = append(warnings, redact.Line("expect a person to have to revoke each old key, and perhaps to accept each new "+
			"one's rights, since "+err.Error()))
	case s.Key.ID == "" && vendor.CanRevoke() && !vendor.RevokesByKey():
		warnings = append(warnings, vendor.Title+" does not tell this key's id, "+
			"so a person will have to revoke it once it is replaced")
	}
	s.Issuer = "" // so that preflight does not repeat those calls
	preflight := e.preflight(ctx, s, time.Minute)
	problems := strings.Join(preflight.Problems, "; ")
	if local && strings.Contains(problems, s.Locations[0].String()+": holds") {
		return nil, shop.BadField("name", "%s still has the key of a shop that was deleted; "+
			"choose another name, or a location", s.Locations[0])
	} else if problems != "" {
		return nil, fmt.Errorf("%w: %s", ErrUnfit, problems)
	}
	return append(warnings, preflight.Warnings...), nil
}

// tryKeyCalls makes those of the calls that manage keys that change nothing. It may learn the id of the shop's key.
func (e *Engine) tryKeyCalls(ctx context.Context, s *shop.Shop) error {
	if _, err := e.credentials(ctx, s, apikey.Key{}); err != nil {
		return err
	}
	if e.VendorOf(s).List != nil {
		listing, err := e.list(ctx, s)
		if err != nil {
			return fmt.Errorf("the vendor's list of keys cannot be read: %w", err)
		} else if entry := listing.Identify(s.Key); entry != nil {
			if s.Key.ID = entry.ID; entry.Rights != "" {
				return nil
			}
		}
	}
	_, err := e.rightsToCarry(ctx, s)
	return err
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
