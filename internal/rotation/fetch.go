package rotation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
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
	var seen sightings
	if s.Key.Sealed == nil || s.Key.FromBackup {
		seen = e.lookInStores(ctx, s)
	}
	var key apikey.Key
	var err error
	if s.Key.Sealed != nil {
		key, err = e.Sealer.OpenKey(s.Key.Sealed)
	} else {
		key, err = seen.key()
	}
	if err != nil {
		return apikey.Key{}, err
	}
	if seen.suggestSuccessor(s) {
		e.keys.doubt(s.Name, s.Key.Fingerprint) // before a reader can find it
	}
	e.keys.offer(s.Name, key)
	return key, nil
}

// A sighting is what one location showed of the current key.
type sighting struct {
	key    apikey.Key         // the current key, from the latest version or the recorded one
	latest apikey.Fingerprint // of the key in the latest version, if it has one
	err    error
}

type sightings []sighting

// lookInStores asks all locations at once, so that a stuck one is not waited for.
// Only a backup's key needs every answer: any of them may show its successor.
func (e *Engine) lookInStores(ctx context.Context, s *Shop) sightings {
	ctx, stopAsking := context.WithCancel(ctx)
	defer stopAsking()
	seen := make(sightings, len(s.Locations))
	inParallel(e, s.Locations, func(i int, l *Location) {
		seen[i] = e.lookIn(ctx, l, s.Key.Fingerprint)
		switch {
		case seen[i].key.IsZero() || s.Key.FromBackup:
		case seen[i].latest != s.Key.Fingerprint:
			time.AfterFunc(time.Second, stopAsking) // another may hold it still
		default:
			stopAsking()
		}
	})
	return seen
}

// lookIn falls back on the recorded version if the location has moved on, or its
// latest version cannot be read.
func (e *Engine) lookIn(ctx context.Context, l *Location, want apikey.Fingerprint) sighting {
	latest, err := e.readNow(ctx, l.Address)
	seen := sighting{latest: latest.Key.Fingerprint()}
	if seen.latest == want {
		seen.key = latest.Key
		return seen
	}
	store, configured := e.Stores[l.Store]
	if configured && l.Fingerprint == want && l.Version != "" {
		recorded, versionErr := store.ReadVersion(ctx, l.Ref(), l.Version)
		if recorded.Key.Fingerprint() == want {
			seen.key = recorded.Key
		}
		err = cmp.Or(err, versionErr)
	}
	if err != nil && !errors.Is(err, providers.ErrNoVersion) {
		seen.err = fmt.Errorf("%s: %w", l, err)
	}
	return seen
}

func (all sightings) key() (apikey.Key, error) {
	var errs error
	for _, seen := range all {
		if !seen.key.IsZero() {
			return seen.key, nil
		}
		errs = errors.Join(errs, seen.err)
	}
	if errs != nil {
		return apikey.Key{}, fmt.Errorf("%w: %s", ErrKeyUnavailable, redact.Line(errs.Error()))
	}
	return apikey.Key{}, ErrKeyLost
}

// suggestSuccessor reports whether a location has a key that the shop never had,
// and nothing speaks for the current one. After a restore, a location that has it
// does not: that may have come from the backup too.
func (all sightings) suggestSuccessor(s *Shop) bool {
	unknown := slices.ContainsFunc(all, func(seen sighting) bool { return seen.latest != "" && s.GenerationOf(seen.latest) == 0 })
	standing := slices.ContainsFunc(all, func(seen sighting) bool { return seen.latest == s.Key.Fingerprint })
	return unknown && (s.Key.FromBackup || !standing)
}

// resealCurrent puts the current key back in the ledger, if it is in memory.
func (e *Engine) resealCurrent(s *Shop) {
	if key := e.keys.find(s.Name, s.Key.Fingerprint); s.Key.Sealed == nil && !key.IsZero() {
		s.Key.Sealed = e.Sealer.SealKey(key)
	}
}
