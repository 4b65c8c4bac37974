package rotation

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/providers"
)

// readTimeout leaves a step time for more than one slow call.
const readTimeout = 8 * time.Second

// stores reads the configured stores, and checks addresses in them. Writing is in sync.go.
type stores struct {
	byName    map[shop.StoreName]Store
	readAhead sync.Map // readAheadKey to chan providers.Snapshot
}

func (all *stores) read(ctx context.Context, a shop.Address) (providers.Snapshot, error) {
	store, ok := all.byName[a.Store]
	if !ok {
		return providers.Snapshot{}, fmt.Errorf("the server's configuration has no store %q", a.Store)
	}
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	return store.Read(ctx, a.Ref())
}

type readAheadKey struct {
	rotation shop.RotationID
	address  shop.Address
}

// prepareReadAhead returns work that reads a location while a rotation's key is being probed,
// which saves the swap a round trip. A stale result is harmless: the write is conditional on it.
func (all *stores) prepareReadAhead(ctx context.Context, rotation shop.RotationID, a shop.Address) (work func()) {
	key := readAheadKey{rotation, a}
	result := make(chan providers.Snapshot, 1)
	all.readAhead.Store(key, result)
	return func() {
		defer close(result)
		if found, err := all.read(ctx, a); err == nil {
			result <- found
		}
		time.AfterFunc(time.Second, func() { all.readAhead.CompareAndDelete(key, result) })
	}
}

// readForSync is read, but uses what was read ahead for the current key's rotation, once.
func (all *stores) readForSync(ctx context.Context, s *shop.Shop, l *shop.Location) (providers.Snapshot, error) {
	if ahead, ok := all.readAhead.LoadAndDelete(readAheadKey{s.Key.Rotation, l.Address}); ok {
		select {
		case found, ok := <-ahead.(chan providers.Snapshot):
			// Only a read after the commit can show that the location has the key.
			if ok && found.Key.Fingerprint() != s.Key.Fingerprint {
				return found, nil
			}
		case <-ctx.Done():
		}
	}
	return all.read(ctx, l.Address)
}

// reserve checks a spec's locations, puts each in its store's own spelling, and returns
// what no other shop may then use.
func (all *stores) reserve(locations []shop.LocationSpec) (reservations []shop.Reservation, err error) {
	readable := false
	for i := range locations {
		l := &locations[i]
		field := fmt.Sprintf("locations[%d]", i)
		place, err := all.place(field, l.Address)
		if err != nil {
			return nil, err
		}
		l.Path = place.Path
		l.Field = place.Field
		readable = readable || !place.WriteOnly
		// Two stores can be one backend, and a store's address can change, so the
		// secret is reserved under both.
		for _, owner := range []string{"store " + string(l.Store), "backend " + place.Backend} {
			reservation := shop.Reservation{Secret: owner + " " + place.Canonical(), Location: i}
			if place.Shareable {
				reservation.Field = place.Field
			}
			if j := slices.IndexFunc(reservations, reservation.Overlaps); j >= 0 {
				return nil, shop.BadField(field, "is the same place as locations[%d]", reservations[j].Location)
			}
			reservations = append(reservations, reservation)
		}
	}
	if !readable {
		return nil, shop.BadField("locations", "none can be read back, and the stores are the key's home; add one that can")
	}
	return reservations, nil
}

func (all *stores) place(field string, a shop.Address) (place providers.Place, err error) {
	store, ok := all.byName[a.Store]
	switch text := a.Path + " " + a.Field; {
	case !ok:
		return place, notConfigured(field+".store", a.Store, all.byName)
	case apikey.Within(text):
		return place, shop.BadField(field, "contains a key; a location says where the key goes, and the key is sent in a rotation")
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
