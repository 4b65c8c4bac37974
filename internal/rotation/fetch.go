package rotation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/providers"
)

// currentKey returns the key of s's generation: from memory, from its sealed
// copy, or from the stores.
func (e *Engine) currentKey(ctx context.Context, s *Shop) (apikey.Key, error) {
	if s.Key.Generation == 0 {
		return apikey.Key{}, ErrNoKey
	}
	if key := e.keys.find(s.Name, s.Key.Fingerprint); !key.IsZero() {
		return key, nil
	}
	var found fetched
	var err error
	if s.Key.Sealed != nil {
		found.key, err = e.Sealer.OpenKey(s.Key.Sealed)
	} else {
		found, err = e.fetchFromStores(ctx, s)
	}
	if err != nil {
		return apikey.Key{}, err
	}
	if found.overwritten {
		e.keys.doubt(s.Name, s.Key.Fingerprint) // before a reader can find it
	}
	e.keys.offer(s.Name, found.key)
	return found.key, nil
}

// A fetched key is the current one, as far as the ledger knows.
type fetched struct {
	key         apikey.Key
	overwritten bool // it came from an earlier version of a location
}

// fetchFromStores asks all locations at once, so that a stuck one is not waited for.
func (e *Engine) fetchFromStores(ctx context.Context, s *Shop) (fetched, error) {
	ctx, stopAsking := context.WithCancel(ctx)
	defer stopAsking()
	results := make([]fetched, len(s.Locations))
	errs := make([]error, len(s.Locations))
	together(e, s.Locations, func(i int, l *Location) {
		found, err := e.fetchFrom(ctx, l, s.Key.Fingerprint)
		switch {
		case err != nil && !errors.Is(err, providers.ErrNoVersion):
			errs[i] = fmt.Errorf("%s: %w", l, err)
		case found.key.Fingerprint() == s.Key.Fingerprint:
			results[i] = found
			if found.overwritten {
				time.AfterFunc(time.Second, stopAsking) // another may hold it still
			} else {
				stopAsking()
			}
		}
	})
	var best fetched
	for _, found := range results {
		if !found.key.IsZero() && (best.key.IsZero() || best.overwritten) {
			best = found
		}
	}
	if !best.key.IsZero() {
		return best, nil
	}
	if err := errors.Join(errs...); err != nil {
		return fetched{}, fmt.Errorf("%w: %s", ErrKeyUnavailable, redact.Line(err.Error()))
	}
	return fetched{}, ErrKeyLost
}

// fetchFrom falls back on the recorded version if the location has moved on, or
// its latest version cannot be read.
func (e *Engine) fetchFrom(ctx context.Context, l *Location, want apikey.Fingerprint) (fetched, error) {
	now, err := e.readNow(ctx, l.Address)
	store, configured := e.Stores[l.Store]
	recorded := configured && l.Fingerprint == want && l.Version != ""
	if now.Key.Fingerprint() == want || !recorded {
		return fetched{key: now.Key}, err
	}
	earlier, versionErr := store.ReadVersion(ctx, l.ref(), l.Version)
	if versionErr != nil {
		return fetched{}, cmp.Or(err, versionErr)
	}
	return fetched{key: earlier.Key, overwritten: err == nil}, nil
}

// resealCurrent puts the current key back in the ledger, if it is in memory.
func (e *Engine) resealCurrent(s *Shop) {
	if key := e.keys.find(s.Name, s.Key.Fingerprint); s.Key.Sealed == nil && !key.IsZero() {
		s.Key.Sealed = e.Sealer.SealKey(key)
	}
}
