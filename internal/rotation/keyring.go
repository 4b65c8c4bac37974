package rotation

import (
	"sync"

	"github.com/keyrelay/keyrelay/apikey"
)

// A keyring remembers each shop's last two keys. It is only a cache: the ledger
// says by fingerprint which key is wanted, and a miss costs a read of the stores.
type keyring struct {
	mu    sync.RWMutex
	shops map[Name]heldKeys
}

type heldKeys struct {
	current, previous apikey.Key
	doubted           apikey.Fingerprint // of a key that may have a successor in a store
}

func (k *keyring) change(shop Name, change func(*heldKeys)) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.shops == nil {
		k.shops = map[Name]heldKeys{}
	}
	held := k.shops[shop]
	change(&held)
	k.shops[shop] = held
}

// promote remembers the current key.
func (k *keyring) promote(shop Name, key apikey.Key) {
	k.change(shop, func(h *heldKeys) {
		if !h.current.Equal(key) {
			h.current, h.previous = key, h.current
		}
	})
}

// offer is promote for a key that may be out of date by now.
func (k *keyring) offer(shop Name, key apikey.Key) {
	if k.find(shop, key.Fingerprint()).IsZero() {
		k.promote(shop, key)
	}
}

// recall remembers the previous key.
func (k *keyring) recall(shop Name, key apikey.Key) {
	k.change(shop, func(h *heldKeys) {
		if !h.current.Equal(key) {
			h.previous = key
		}
	})
}

// doubt keeps a key from readers. Trust ends that, when the vendor accepts it.
func (k *keyring) doubt(shop Name, key apikey.Fingerprint) {
	k.change(shop, func(h *heldKeys) { h.doubted = key })
}

func (k *keyring) trust(shop Name, key apikey.Fingerprint) {
	k.change(shop, func(h *heldKeys) {
		if h.doubted == key {
			h.doubted = ""
		}
	})
}

func (k *keyring) doubts(shop Name, key apikey.Fingerprint) bool {
	k.mu.RLock()
	defer k.mu.RUnlock()
	return k.shops[shop].doubted == key
}

func (k *keyring) forget(shop Name) {
	k.mu.Lock()
	defer k.mu.Unlock()
	delete(k.shops, shop)
}

// find returns the zero Key on a miss.
func (k *keyring) find(shop Name, fingerprint apikey.Fingerprint) apikey.Key {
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
