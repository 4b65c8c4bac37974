package rotation

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/providers"
)

// A keyring remembers each shop's last two keys. It is only a cache: the ledger
// says by fingerprint which key is wanted, and a miss costs a read of the stores.
type keyring struct {
	mu    sync.RWMutex
	shops map[ShopName]heldKeys
}

type heldKeys struct{ current, previous apikey.Key }

func (k *keyring) change(shop ShopName, change func(*heldKeys)) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.shops == nil {
		k.shops = map[ShopName]heldKeys{}
	}
	held := k.shops[shop]
	change(&held)
	k.shops[shop] = held
}

// promote remembers the current key.
func (k *keyring) promote(shop ShopName, key apikey.Key) {
	k.change(shop, func(h *heldKeys) {
		if !h.current.Equal(key) {
			h.current, h.previous = key, h.current
		}
	})
}

// offer is promote for a key that may be out of date by now.
func (k *keyring) offer(shop ShopName, key apikey.Key) {
	if k.find(shop, key.Fingerprint()).IsZero() {
		k.promote(shop, key)
	}
}

// recall remembers the previous key.
func (k *keyring) recall(shop ShopName, key apikey.Key) {
	k.change(shop, func(h *heldKeys) {
		if !h.current.Equal(key) {
			h.previous = key
		}
	})
}

func (k *keyring) forget(shop ShopName) {
	k.mu.Lock()
	defer k.mu.Unlock()
	delete(k.shops, shop)
}

// find returns the zero Key on a miss.
func (k *keyring) find(shop ShopName, fingerprint apikey.Fingerprint) apikey.Key {
	k.mu.RLock()
	defer k.mu.RUnlock()
	switch held := k.shops[shop]; fingerprint {
	case held.current.Fingerprint():
		return held.current
	case held.previous.Fingerprint():
		return held.previous
	}
	return apikey.Key{}
}

// currentKey returns the key of s's generation: from memory, from its sealed
// copy, or from the stores.
func (e *Engine) currentKey(ctx context.Context, s *Shop) (key apikey.Key, err error) {
	if s.Key.Generation == 0 {
		return key, ErrNoKey
	}
	if key = e.keys.find(s.Name, s.Key.Fingerprint); !key.IsZero() {
		return key, nil
	}
	if s.Key.Sealed != nil {
		key, err = e.Sealer.OpenKey(s.Key.Sealed)
	} else {
		key, err = e.fetchKey(ctx, s, e.fetchFrom)
	}
	if err == nil {
		e.keys.offer(s.Name, key)
	}
	return key, err
}

// fetchKey asks all locations at once, so that a stuck one delays nothing.
func (e *Engine) fetchKey(ctx context.Context, s *Shop, fetch func(context.Context, *Location, apikey.Fingerprint) (providers.Value, error)) (apikey.Key, error) {
	ctx, found := context.WithCancel(ctx)
	defer found()
	keys, errs := make([]apikey.Key, len(s.Locations)), make([]error, len(s.Locations))
	together(e, s.Locations, func(i int, l *Location) {
		value, err := fetch(ctx, l, s.Key.Fingerprint)
		if err != nil && !errors.Is(err, providers.ErrNoVersion) {
			errs[i] = fmt.Errorf("%s: %w", l, err)
		} else if value.Key.Fingerprint() == s.Key.Fingerprint {
			keys[i] = value.Key
			found()
		}
	})
	for _, key := range keys {
		if !key.IsZero() {
			return key, nil
		}
	}
	if err := errors.Join(errs...); err != nil {
		return apikey.Key{}, fmt.Errorf("%w: %s", ErrKeyUnavailable, redact.Line(err.Error()))
	}
	return apikey.Key{}, ErrKeyLost
}

func (e *Engine) fetchCurrent(ctx context.Context, l *Location, _ apikey.Fingerprint) (providers.Value, error) {
	now, err := e.readNow(ctx, l.Address)
	return now.Value, err
}

// fetchFrom falls back on the recorded version if the location has moved on.
func (e *Engine) fetchFrom(ctx context.Context, l *Location, want apikey.Fingerprint) (providers.Value, error) {
	now, err := e.readNow(ctx, l.Address)
	store, configured := e.Stores[l.Store]
	if now.Key.Fingerprint() == want || l.Fingerprint != want || l.Version == "" || !configured {
		return now.Value, err
	}
	earlier, versionErr := store.ReadVersion(ctx, l.ref(), l.Version)
	if err != nil && versionErr != nil {
		return earlier, err
	}
	return earlier, versionErr
}

// resealCurrent puts the current key back in the ledger, if it is in memory.
func (e *Engine) resealCurrent(s *Shop) {
	if key := e.keys.find(s.Name, s.Key.Fingerprint); s.Key.Sealed == nil && !key.IsZero() {
		s.Key.Sealed = e.Sealer.SealKey(key)
	}
}
