package shop

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/keyrelay/keyrelay/internal/schedule"
)

// MaxLocations bounds the locations of one shop.
const MaxLocations = 20

// A Spec is what a team says about a shop.
type Spec struct {
	Account
	Vendor    VendorName // in place of the account's environment
	Locations []LocationSpec
	Schedule  schedule.Schedule
	Issuer    IssuerName
}

// A LocationSpec is what a team says about a location.
type LocationSpec struct {
	Address
	LocationOptions
}

// LocationOptions say how a location is treated.
type LocationOptions struct {
	Overwrite bool `json:"overwrite,omitempty"` // a value that is no key may be replaced
	Restart   bool `json:"restart,omitempty"`   // the workloads that read it are restarted for each new key
	ReadOnly  bool `json:"read_only,omitempty"` // another program writes the key there
}

// A Reservation reserves a field of a secret for one shop, or with no field all of it.
type Reservation struct {
	Shop          Name
	Secret, Field string
	Location      int // its index in the Spec
}

// Overlaps reports whether two reservations cannot both be granted.
func (r Reservation) Overlaps(other Reservation) bool {
	return r.Secret == other.Secret && (r.covers(other) || other.covers(r))
}

// covers reports whether a write to r's field could destroy the other's key. A dot may lead into a nested member.
func (r Reservation) covers(other Reservation) bool {
	return r.Field == "" || r.Field == other.Field || r.Shop != other.Shop && strings.HasPrefix(other.Field, r.Field+".")
}

// Check fails if r overlaps a reservation that another shop was granted. A shop keeps those that it has: to
// earlier releases a dot was part of a name, so they granted both "n" and "n.api_key".
func (r Reservation) Check(granted []Reservation) error {
	same := func(g Reservation) bool { return g.Shop == r.Shop && g.Secret == r.Secret && g.Field == r.Field }
	i := slices.IndexFunc(granted, func(g Reservation) bool { return g.Shop != r.Shop && g.Overlaps(r) })
	if i < 0 || slices.ContainsFunc(granted, same) {
		return nil
	}
	return BadField(fmt.Sprintf("locations[%d]", r.Location), "is %w by shop %s; shops can share a secret only by "+
		"different fields, of which none is nested in another, and only in a store with conditional writes",
		ErrTaken, granted[i].Shop)
}

// TakenBy returns the error for an account that another shop has.
func (id ID) TakenBy(holder Name) error {
	return BadField("shop_id", "%s is %w by shop %s", id, ErrTaken, holder)
}

// New returns a shop that has no key yet. Its reservations are those of its spec's locations.
func New(name Name, spec Spec, reservations []Reservation, now time.Time, settings Settings) *Shop {
	u := (&Shop{Name: name, Account: spec.Account, Key: &Key{Status: KeyNone}}).Begin(now, settings)
	u.SharesAccount = u.vendor().KeysOverlap()
	// Shops that are applied together are not checked together.
	u.CheckAt = u.now.Add(shortened(settings.CheckInterval, 2))
	u.apply(spec, reservations)
	u.Advance() // only sets WakeAt: nothing is due in a new shop
	return u.Shop
}

// Apply changes a shop to match a spec. New locations will get the current key.
func (u *Update) Apply(spec Spec, reservations []Reservation) error {
	if err := u.checkSameAccount(spec); err != nil {
		return err
	}
	u.apply(spec, reservations)
	return nil
}

func (s *Shop) checkSameAccount(spec Spec) error {
	if s.Account != spec.Account {
		return BadField("shop_id", "the environment and shop id (%s, %s) %w; delete the shop to start anew", s.Environment, s.ShopID, ErrImmutable)
	}
	return nil
}

func (u *Update) apply(spec Spec, reservations []Reservation) {
	var locations []*Location
	for _, want := range spec.Locations {
		l := u.Location(want.Address)
		if l == nil {
			l = &Location{LocationStatus: LocationStatus{Address: want.Address}, Required: u.distribution() != nil}
			u.startRound(l)
		} else if l.LocationOptions != want.LocationOptions && u.LacksKey(l) {
			u.startRound(l)
		}
		l.LocationOptions = want.LocationOptions
		l.surveyNow()
		locations = append(locations, l)
	}
	u.keepRemovedHolders(locations)
	u.Locations = locations
	u.Issuer = spec.Issuer
	u.Reservations = reservations
	u.SetSchedule(spec.Schedule)
}

// LocationSpecs returns what the team has said about the shop's locations.
func (s *Shop) LocationSpecs() (specs []LocationSpec) {
	for _, l := range s.Locations {
		specs = append(specs, LocationSpec{l.Address, l.LocationOptions})
	}
	return specs
}

// Reserve replaces the shop's reservations, if its locations are still those that they were made for.
func (u *Update) Reserve(locations []LocationSpec, reservations []Reservation) {
	if slices.Equal(u.LocationSpecs(), locations) {
		u.Reservations = reservations
	}
}

// KeyIsStored reports whether the current key can be read from some location.
func (s *Shop) KeyIsStored() bool {
	return slices.ContainsFunc(s.Locations, func(l *Location) bool { return !s.LacksKey(l) && l.isHome() })
}

// Delete has the ledger forget the shop and its history. Unless forced, it refuses while
// that would lose a key.
func (u *Update) Delete(force bool) error {
	onlyHere := u.rotationIn(Probing) != nil || u.keyIn(Requested) != nil ||
		u.HasUsableKey() && u.Key.Sealed != nil && !u.KeyIsStored()
	if onlyHere && !force {
		return fmt.Errorf("%w; wait for the rotation, or force the deletion and lose that key", ErrOnlyCopy)
	}
	for _, k := range filter(u.Keys, (*Key).MayWork) {
		u.raiseAbout(k, EventKeyOrphaned, k.String()+" may still work, and its shop has been deleted", "revoke it at the vendor")
	}
	u.Deleted = true
	return nil
}
