package rotation

import (
	"context"
	"fmt"
	"time"

	"github.com/keyrelay/keyrelay/providers"
)

// readTimeout leaves a step time for more than one slow call.
const readTimeout = 8 * time.Second

func (e *Engine) store(a Address) (Store, error) {
	store, ok := e.Stores[a.Store]
	if !ok {
		return store, fmt.Errorf("the server's configuration has no store %q", a.Store)
	}
	return store, nil
}

func (e *Engine) readNow(ctx context.Context, a Address) (providers.Snapshot, error) {
	store, err := e.store(a)
	if err != nil {
		return providers.Snapshot{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	return store.Read(ctx, a.Ref())
}

type readAheadKey struct {
	rotation RotationID
	address  Address
}

// readLocationsAhead reads while the probe runs, which saves each swap a round
// trip. A stale result is harmless: the write is conditional on it.
func (e *Engine) readLocationsAhead(s *Shop, rotation RotationID) {
	for _, l := range s.Locations {
		key := readAheadKey{rotation, l.Address}
		result := make(chan providers.Snapshot, 1)
		e.readAhead.Store(key, result)
		e.spawn(func() {
			defer close(result)
			if found, err := e.readNow(e.life, l.Address); err == nil {
				result <- found
			}
			time.AfterFunc(time.Second, func() { e.readAhead.CompareAndDelete(key, result) })
		})
	}
}

// read uses what was read ahead for the current key's rotation, once.
func (e *Engine) read(ctx context.Context, s *Shop, l *Location) (providers.Snapshot, error) {
	if ahead, ok := e.readAhead.LoadAndDelete(readAheadKey{s.Key.Rotation, l.Address}); ok {
		select {
		case found, ok := <-ahead.(chan providers.Snapshot):
			// That the key is there has to be seen after the commit to count.
			if ok && found.Key.Fingerprint() != s.Key.Fingerprint {
				return found, nil
			}
		case <-ctx.Done():
		}
	}
	return e.readNow(ctx, l.Address)
}
