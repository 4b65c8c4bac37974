package rotation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/keyrelay/keyrelay/internal/schedule"
)

// MaxLocations bounds the locations of one shop.
const MaxLocations = 20

// A Spec is what a team says about a shop.
type Spec struct {
	Account
	Locations []LocationSpec
	Schedule  schedule.Schedule
	Issuer    IssuerName
}

// A LocationSpec is what a team says about a location.
type LocationSpec struct {
	Address
	Overwrite bool
}

// A Reservation reserves a field of a secret for one shop, or with no field all of it.
type Reservation struct {
	Secret, Field string
	Location      int // its index in the Spec
}

// Overlaps reports whether two claims cannot both be granted.
func (c Reservation) Overlaps(other Reservation) bool {
	return c.Secret == other.Secret && (c.Field == other.Field || c.Field == "" || other.Field == "")
}

// PutShop registers a shop, or changes it. New locations get the current key.
func (e *Engine) PutShop(ctx context.Context, name Name, spec Spec) (*Shop, error) {
	claims, err := e.resolve(name, &spec)
	if err != nil {
		return nil, err
	}
	seen, err := e.Ledger.Shop(ctx, name)
	if errors.Is(err, ErrNoShop) {
		seen, err = e.create(ctx, name, spec, claims)
		if !errors.Is(err, ErrShopExists) {
			return seen, err
		}
		seen, err = e.Ledger.Shop(ctx, name)
	}
	if err != nil {
		return nil, err
	}
	// The key must be at hand before the locations that hold it are forgotten.
	var keyErr error
	if !slices.EqualFunc(seen.Locations, spec.Locations, func(l *Location, spec LocationSpec) bool { return l.Address == spec.Address }) {
		_, keyErr = e.currentKey(ctx, seen)
	}
	return e.update(ctx, name, func(s *Shop) error {
		if s.Account != spec.Account {
			return BadField("shop_id", "the environment and shop id (%s, %s) %w; delete the shop to start anew", s.Environment, s.ShopID, ErrImmutable)
		}
		s.apply(spec, claims)
		if slices.ContainsFunc(s.Locations, s.LacksKey) {
			e.resealCurrent(s)
		}
		if s.HasUsableKey() && s.Key.Sealed == nil && !s.stored() && !errors.Is(keyErr, ErrKeyLost) {
			return fmt.Errorf("the new locations would not get the key: %w", cmp.Or(keyErr, ErrKeyUnavailable))
		}
		return nil
	})
}

func (e *Engine) create(ctx context.Context, name Name, spec Spec, claims []Reservation) (*Shop, error) {
	s := &Shop{Name: name, Account: spec.Account, Key: CurrentKey{Status: KeyNone}, now: e.Now().UTC()}
	// Shops that are applied together are not checked together.
	s.CheckAt = s.now.Add(e.CheckInterval - rand.N(e.CheckInterval/2+1))
	s.apply(spec, claims)
	e.advance(s) // only sets WakeAt: nothing is due in a new shop
	return s, e.Ledger.Create(ctx, s)
}

func (s *Shop) apply(spec Spec, claims []Reservation) {
	var locations []*Location
	for _, want := range spec.Locations {
		l := s.Location(want.Address)
		if l == nil {
			l = &Location{LocationStatus: LocationStatus{Address: want.Address, State: LocationPending}, Round: s.nextSerial()}
			if r := s.Rotation(s.Key.Rotation); r != nil {
				l.Required = r.State.spreading()
			}
		} else if l.Overwrite != want.Overwrite && s.LacksKey(l) {
			l.State = LocationPending
			l.Round = s.nextSerial()
			l.Sync = Attempt{}
		}
		l.Overwrite = want.Overwrite
		locations = append(locations, l)
	}
	s.Locations = locations
	s.Issuer = spec.Issuer
	s.Reservations = claims
	s.setSchedule(spec.Schedule)
}

// stored reports whether the current key can be read from some location.
func (s *Shop) stored() bool {
	return slices.ContainsFunc(s.Locations, func(l *Location) bool { return !s.LacksKey(l) && l.State != LocationWritten })
}

// DeleteShop forgets a shop and its history, and leaves the stores alone. Unless
// forced, it refuses while that would lose a key.
func (e *Engine) DeleteShop(ctx context.Context, name Name, force bool) error {
	_, err := e.update(ctx, name, func(s *Shop) error {
		onlyHere := s.rotationIn(Probing) != nil || s.Call != nil && s.Call.State == callUnderWay ||
			s.HasUsableKey() && s.Key.Sealed != nil && !s.stored()
		if onlyHere && !force {
			return fmt.Errorf("%w; wait for the rotation, or delete with force=true and lose that key", ErrOnlyCopy)
		}
		s.Deleted = true
		return nil
	})
	if err == nil {
		e.keys.forget(name)
	}
	return err
}
