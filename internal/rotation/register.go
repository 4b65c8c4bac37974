package rotation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/keyrelay/keyrelay/internal/schedule"
	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/vendors"
)

// PutShop registers a shop, or changes it. New locations get the current key.
func (e *Engine) PutShop(ctx context.Context, name shop.Name, spec shop.Spec) (*shop.Shop, error) {
	reservations, err := e.resolve(ctx, name, &spec)
	if err != nil {
		return nil, err
	}
	seen, err := e.Ledger.Shop(ctx, name)
	if errors.Is(err, shop.ErrNoShop) {
		seen = shop.New(name, spec, reservations, e.Now(), e.setup().rules)
		if err = e.Ledger.Create(ctx, seen); !errors.Is(err, shop.ErrShopExists) {
			return seen, err
		}
		seen, err = e.Ledger.Shop(ctx, name)
	}
	if err != nil {
		return nil, err
	}
	// The key must be at hand before the locations that hold it are forgotten.
	var keyErr error
	if !slices.EqualFunc(seen.Locations, spec.Locations, func(l *shop.Location, spec shop.LocationSpec) bool { return l.Address == spec.Address }) {
		_, keyErr = e.keys.load(ctx, seen)
	}
	return e.update(ctx, name, func(u *shop.Update) error {
		if err := u.Apply(spec, reservations); err != nil {
			return err
		}
		e.sealIfNeeded(u.Shop)
		if u.HasUsableKey() && u.Key.Sealed == nil && !u.KeyIsStored() && !errors.Is(keyErr, ErrKeyLost) {
			return fmt.Errorf("the new locations would not get the key: %w", cmp.Or(keyErr, ErrKeyUnavailable))
		}
		return nil
	})
}

// ChangeSchedule changes a shop's schedule, and nothing else of it.
func (e *Engine) ChangeSchedule(ctx context.Context, name shop.Name, change func(*schedule.Schedule) error) error {
	_, err := e.update(ctx, name, func(u *shop.Update) error {
		before, next := u.Calendar.Schedule, u.Calendar.Schedule
		if err := change(&next); err != nil {
			return err
		}
		if u.SetSchedule(next); next.SameTimes(before) {
			return nil // a schedule that the server would no longer take can still be paused
		}
		return e.checkSchedule(next)
	})
	return err
}

func (e *Engine) checkSchedule(s schedule.Schedule) error {
	if s.IsZero() {
		return nil
	} else if err := s.Check(e.Now(), e.setup().MinInterval); err != nil {
		return shop.BadField("schedule", "%w", err)
	}
	return nil
}

// DeleteShop runs [shop.Update.Delete]. It leaves the stores alone.
func (e *Engine) DeleteShop(ctx context.Context, name shop.Name, force bool) error {
	_, err := e.update(ctx, name, func(u *shop.Update) error { return u.Delete(force) })
	if err == nil {
		e.keys.forget(name)
	}
	return err
}

// resolve checks a spec, fills in its defaults, and returns what it reserves.
func (e *Engine) resolve(ctx context.Context, name shop.Name, spec *shop.Spec) ([]shop.Reservation, error) {
	if err := shop.CheckName("name", name); err != nil {
		return nil, err
	}
	setup := e.setup()
	if spec.Vendor != "" && spec.Environment == "" {
		// A shop's environment cannot change, whichever others its vendor has been given since.
		if head, err := e.Ledger.Head(ctx, name); err == nil && setup.Environments[head.Environment].Vendor == spec.Vendor {
			spec.Environment = head.Environment
		} else if err != nil && !errors.Is(err, shop.ErrNoShop) {
			return nil, err
		}
	}
	environment, err := setup.environmentOf(*spec)
	if err != nil {
		return nil, err
	}
	spec.Environment = environment
	vendor, byProfile := setup.Environments[environment].Profile, setup.rules.IssuesByProfile(spec.Issuer)
	if spec.ShopID == "" && !vendor.NeedsAccount() {
		spec.ShopID = shop.ID(name)
	} else if err := spec.ShopID.Check(vendor); err != nil {
		return nil, err
	}
	_, issuerExists := setup.Issuers[spec.Issuer]
	_, localExists := setup.Stores[shop.LocalStore]
	switch {
	case slices.ContainsFunc(spec.Locations, func(l shop.LocationSpec) bool { return len(vendor.Key.FindAll(l.Path+" "+l.Field)) > 0 }):
		return nil, shop.BadField("locations", "one "+keyInLocation)
	case byProfile && vendor.Create == nil:
		return nil, shop.BadField("issuer", `the profile of %s has no "create", so the vendor cannot be asked for a key`, vendor.Title)
	case spec.Issuer != "" && !issuerExists && !byProfile:
		return nil, notConfigured("issuer", spec.Issuer, setup.Issuers)
	case len(spec.Locations) > shop.MaxLocations:
		return nil, shop.BadField("locations", "a shop has at most %d", shop.MaxLocations)
	case len(spec.Locations) == 0 && !localExists:
		return nil, shop.BadField("locations", "must be given, since a server on PostgreSQL has no local store")
	case len(spec.Locations) == 0:
		spec.Locations = []shop.LocationSpec{{Address: shop.Address{Store: shop.LocalStore, Path: string(name)}}}
	}
	if err := e.checkSchedule(spec.Schedule); err != nil {
		return nil, err
	}
	spec.Locations = slices.Clone(spec.Locations) // reserve changes them, and the caller may share them
	return e.reserve(ctx, name, spec.Locations)
}

// environmentOf returns the environment that a spec names, or else its vendor's only or usual one.
func (s *setup) environmentOf(spec shop.Spec) (shop.EnvironmentName, error) {
	configured := maps.Clone(s.Environments)
	maps.DeleteFunc(configured, func(_ shop.EnvironmentName, e Environment) bool { return e.Hosted })
	if spec.Vendor == "" || spec.Environment != "" {
		name := cmp.Or(spec.Environment, shop.Production)
		if e, known := s.Environments[name]; !known {
			return "", notConfigured("environment", name, configured)
		} else if spec.Vendor != "" && e.Vendor != spec.Vendor {
			return "", shop.BadField("vendor", "environment %s is of the vendor %s; give only one of the two entries", name, e.Vendor)
		}
		return name, nil
	}
	ofVendor := func(among map[shop.EnvironmentName]Environment) []shop.EnvironmentName {
		other := func(name shop.EnvironmentName) bool { return among[name].Vendor != spec.Vendor }
		return slices.DeleteFunc(slices.Sorted(maps.Keys(among)), other)
	}
	names := ofVendor(configured)
	if len(names) == 0 {
		names = ofVendor(s.Environments)
	}
	usual := slices.IndexFunc(names, func(name shop.EnvironmentName) bool {
		return name == shop.Production || string(name) == string(spec.Vendor)
	})
	switch {
	case len(names) == 1 || usual >= 0:
		return names[max(0, usual)], nil
	case len(names) > 1:
		return "", shop.BadField("vendor", `%s has several environments; name one of %v as the "environment"`, spec.Vendor, names)
	case slices.Contains(vendors.Names(), string(spec.Vendor)):
		return "", shop.BadField("vendor", `%s has no usual address; add "environments: {%[1]s: {vendor: %[1]s, url: https://…}}" `+
			"to the server's configuration", spec.Vendor)
	}
	return "", shop.BadField("vendor", `no environment has the vendor %q; "keyrelay vendor list" shows those that are built in`, spec.Vendor)
}

func notConfigured[Key ~string, T any](field string, name Key, configured map[Key]T) error {
	var names []string
	for _, name := range slices.Sorted(maps.Keys(configured)) {
		names = append(names, string(name))
	}
	return shop.BadField(field, "%q is not in the server's configuration, which has: %s", name, cmp.Or(strings.Join(names, ", "), "none"))
}
