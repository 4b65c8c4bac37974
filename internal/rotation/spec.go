package rotation

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/providers"
)

// resolve checks a spec, fills in its defaults, and returns what it claims.
func (e *Engine) resolve(name Name, spec *Spec) ([]Reservation, error) {
	if err := CheckName("name", name); err != nil {
		return nil, err
	}
	spec.Environment = cmp.Or(spec.Environment, Production)
	_, issuerExists := e.Issuers[spec.Issuer]
	switch {
	case !spec.ShopID.valid():
		return nil, BadField("shop_id", "must be the vendor's id for the shop, such as shop_1a2b3c4d")
	case !slices.Contains(e.Environments, spec.Environment):
		return nil, notConfigured("environment", spec.Environment, e.Environments)
	case spec.Issuer != "" && !issuerExists:
		return nil, notConfigured("issuer", spec.Issuer, slices.Collect(maps.Keys(e.Issuers)))
	case len(spec.Locations) > MaxLocations:
		return nil, BadField("locations", "a shop has at most %d", MaxLocations)
	case len(spec.Locations) == 0:
		spec.Locations = []LocationSpec{{Address: Address{Store: LocalStore, Path: string(name)}}}
	}
	if !spec.Schedule.IsZero() {
		if err := spec.Schedule.Check(e.Now(), e.MinInterval); err != nil {
			return nil, &FieldError{"schedule", err}
		}
	}
	return e.resolveLocations(spec.Locations)
}

func (e *Engine) resolveLocations(locations []LocationSpec) (claims []Reservation, err error) {
	readable := false
	for i := range locations {
		l := &locations[i]
		field := fmt.Sprintf("locations[%d]", i)
		place, err := e.place(field, l.Address)
		if err != nil {
			return nil, err
		}
		l.Path = place.Path
		l.Field = place.Field
		readable = readable || !place.WriteOnly
		// Two stores can be one backend, and a store's address can change, so the
		// secret is claimed under both.
		for _, owner := range []string{"store " + string(l.Store), "backend " + place.Backend} {
			claim := Reservation{Secret: owner + " " + place.Canonical(), Location: i}
			if place.Shareable {
				claim.Field = place.Field
			}
			if j := slices.IndexFunc(claims, claim.Overlaps); j >= 0 {
				return nil, BadField(field, "is the same place as locations[%d]", claims[j].Location)
			}
			claims = append(claims, claim)
		}
	}
	if !readable {
		return nil, BadField("locations", "none can be read back, and the stores are the key's home; add one that can")
	}
	return claims, nil
}

func (e *Engine) place(field string, a Address) (place providers.Place, err error) {
	store, ok := e.Stores[a.Store]
	switch text := a.Path + " " + a.Field; {
	case !ok:
		return place, notConfigured(field+".store", a.Store, slices.Collect(maps.Keys(e.Stores)))
	case apikey.Within(text):
		return place, BadField(field, "contains a key; a location says where the key goes, and the key is sent in a rotation")
	case a.Path == "" || len(a.Path) > 512 || len(a.Field) > 128 || strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) }):
		return place, BadField(field, "needs a path of 1 to 512 printable characters, and a field has at most 128")
	}
	if place, err = store.Resolve(a.Ref()); err != nil {
		return place, &FieldError{field + ".path", err}
	}
	if !place.Under(store.Prefix) {
		return place, BadField(field+".path", "must start with %q, the prefix of store %s", store.Prefix, a.Store)
	}
	return place, nil
}

func notConfigured[Name ~string](field string, name Name, configured []Name) error {
	var names []string
	for _, name := range configured {
		names = append(names, string(name))
	}
	slices.Sort(names)
	return BadField(field, "%q is not in the server's configuration, which has: %s", name, cmp.Or(strings.Join(names, ", "), "none"))
}
