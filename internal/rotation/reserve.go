package rotation

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/providers"
)

// reserve checks a spec's locations, puts each in its store's own spelling, and returns
// what no other shop may then use.
func (e *Engine) reserve(ctx context.Context, name shop.Name, locations []shop.LocationSpec) (reservations []shop.Reservation, err error) {
	readable, doubts := false, make([]error, len(locations))
	for i := range locations {
		l := &locations[i]
		field := fmt.Sprintf("locations[%d]", i)
		place, err := e.stores.place(field, l.Address)
		if err != nil {
			return nil, err
		}
		l.Path = place.Path
		l.Field = place.Field
		switch {
		case l.Restart && !e.stores.isCluster(l.Store):
			return nil, shop.BadField(field+".restart", "needs a store of the type kubernetes")
		case l.ReadOnly && (l.Overwrite || place.WriteOnly):
			return nil, shop.BadField(field+".read_only", "needs a store that can be read, and excludes overwrite")
		}
		readable = readable || !place.WriteOnly && !l.ReadOnly
		exact, doubt := e.stores.identify(ctx, l.Store, place)
		if doubts[i] = doubt; e.stores.isGuess(l.Store, place) {
			if err := e.checkGuessedNames(ctx, name, field, place, exact, doubt); err != nil {
				return nil, err
			}
		}
		// Two stores can be one backend, and a store's address can change, so the
		// secret is reserved under both, unless it lies outside the store's own account.
		owners := []string{"backend " + exact.Backend}
		if exact.Backend == place.Backend {
			owners = append(owners, "store "+string(l.Store))
		}
		for _, owner := range owners {
			reservation := reservationOf(name, owner, exact)
			reservation.Location = i
			if j := slices.IndexFunc(reservations, reservation.Overlaps); j >= 0 {
				other := reservations[j].Location
				if doubt := cmp.Or(doubt, doubts[other]); doubt != nil && locations[other].Path != l.Path {
					return nil, shop.BadField(field, "cannot be told from locations[%d], since %w", other, doubt)
				}
				return nil, shop.BadField(field, "is the same place as locations[%d]", other)
			}
			reservations = append(reservations, reservation)
		}
	}
	if !readable {
		return nil, shop.BadField("locations",
			"none can be read back, other than read-only ones,"+
				" and the stores are the key's home; add one that can")
	}
	return reservations, nil
}

func reservationOf(name shop.Name, owner string, place providers.Place) shop.Reservation {
	reservation := shop.Reservation{Shop: name, Secret: owner + " " + place.Canonical()}
	if place.Shareable {
		reservation.Field = place.Field
	}
	return reservation
}

// isGuess reports whether Resolve had to guess at a place's name.
func (all *stores) isGuess(name shop.StoreName, place providers.Place) bool {
	_, guesses := all.byName()[name].Provider.(providers.Identifier)
	return guesses && place.Name != place.Path
}

// identify asks the store about a place that is a guess. If the store does not answer, the guess
// stands, so that a shop can be registered before its secret exists, and doubt says why.
func (all *stores) identify(ctx context.Context, name shop.StoreName, place providers.Place) (_ providers.Place, doubt error) {
	store, ok := all.byName()[name].Provider.(providers.Identifier)
	if !ok || place.Name == place.Path {
		return place, nil
	}
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	exact, err := unlessPaused(all.pauses, service{store: name}, func() (providers.Place, error) {
		return store.Identify(ctx, place)
	})
	if err != nil {
		return place, fmt.Errorf("the store cannot look it up: %w", err)
	}
	return exact, nil
}

// correctGuesses reserves anew the locations whose names had to be guessed. They may
// be reserved by the guess, because the store was down or an earlier release never asked it.
func (e *Engine) correctGuesses(ctx context.Context) error {
	for s, err := range e.Ledger.AllShops(ctx) {
		if err != nil {
			return err
		}
		specs := s.LocationSpecs()
		if !slices.ContainsFunc(specs, func(l shop.LocationSpec) bool { return e.stores.guessedWrongly(ctx, l.Address) }) {
			continue
		}
		reservations, err := e.reserve(ctx, s.Name, slices.Clone(specs))
		if err == nil {
			_, err = e.update(ctx, s.Name, func(u *shop.Update) error { u.Reserve(specs, reservations); return nil })
		}
		if err != nil && ctx.Err() == nil {
			e.Log.Warn("cannot reserve a shop's locations under their true names", "shop", s.Name, "error", err)
		}
	}
	e.Log.Debug("identified the locations")
	return nil
}

func (all *stores) guessedWrongly(ctx context.Context, a shop.Address) bool {
	guess, err := all.place("", a)
	if err != nil {
		return false
	}
	exact, _ := all.identify(ctx, a.Store, guess)
	return exact != guess
}

// checkGuessedNames fails if another shop has the same secret under the same guess. The
// ledger would miss that where one of the two is reserved by the guess and the other is not.
func (e *Engine) checkGuessedNames(ctx context.Context, name shop.Name, field string, guess, exact providers.Place, doubt error) error {
	for other, err := range e.Ledger.AllShops(ctx) {
		if err != nil {
			return err
		}
		same := func(theirs, ours providers.Place) bool {
			return reservationOf(other.Name, theirs.Backend, theirs).Overlaps(reservationOf(name, ours.Backend, ours))
		}
		for _, l := range other.Locations {
			theirs, err := e.stores.place(field, l.Address)
			if other.Name == name || err != nil || !same(theirs, guess) {
				continue
			}
			theirs, theirDoubt := e.stores.identify(ctx, l.Store, theirs)
			switch doubt := cmp.Or(doubt, theirDoubt); {
			case !same(theirs, exact):
			case doubt != nil && l.Path != guess.Path:
				return shop.BadField(field, "cannot be told from the one that is %w by shop %s, since %w",
					shop.ErrTaken, other.Name, doubt)
			default:
				return shop.BadField(field, "is %w by shop %s", shop.ErrTaken, other.Name)
			}
		}
	}
	return nil
}

const keyInLocation = "contains a key; a location says where the key goes, and the key is sent in a rotation"

func (all *stores) place(field string, a shop.Address) (place providers.Place, err error) {
	store, ok := all.byName()[a.Store]
	switch text := a.Path + " " + a.Field; {
	case !ok:
		return place, notConfigured(field+".store", a.Store, all.byName())
	case apikey.Within(text):
		return place, shop.BadField(field, keyInLocation)
	case a.Path == "" || len(a.Path) > 512 || len(a.Field) > 128 || strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) }):
		return place, shop.BadField(field, "needs a path of 1 to 512 printable characters, and a field has at most 128")
	}
	if place, err = store.Resolve(a.Ref()); err != nil {
		return place, shop.BadField(field+".path", "%w", err)
	}
	if !place.Under(store.Prefix) {
		return place, shop.BadField(field+".path", "must start with %q, the prefix of store %s", store.Prefix, a.Store)
	}
	return place, nil
}
