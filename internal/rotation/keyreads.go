package rotation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/shop"
)

// The reasons why a reader gets no key, although the shop has one.
var (
	// ErrKeyUnavailable is returned when the current key is not in memory and a
	// store that may have it does not answer.
	ErrKeyUnavailable = errors.New("the key cannot be read from the stores now")
	// ErrKeyInDoubt is returned to readers while a store has what may be the key's
	// successor, and the vendor has not accepted either.
	ErrKeyInDoubt = errors.New("a store holds a key that Keyrelay does not know, and the recorded one may be dead")
	// ErrKeyNotCached is returned by CachedKey for a key that Key would have to wait for.
	ErrKeyNotCached = errors.New("the key has to be loaded")
	// ErrKeyLost is returned when every store answered, and none has it.
	ErrKeyLost = errors.New("no store has the current key any more; run a check to adopt what they hold, or rotate")
)

// Key returns a shop's current key, or the zero Key if that is the known one.
func (e *Engine) Key(ctx context.Context, name shop.Name, known apikey.Fingerprint) (apikey.Key, shop.Head, error) {
	// Loading the key takes time, so the head is read again afterwards.
	for {
		key, head, err := e.CachedKey(ctx, name, known)
		if !errors.Is(err, ErrKeyNotCached) {
			return key, head, err
		}
		err = e.runShared(ctx, fmt.Sprint("load ", name, " ", head.Fingerprint), func(ctx context.Context) error { return e.loadKey(ctx, name) })
		if err != nil {
			return apikey.Key{}, head, err
		}
	}
}

// CachedKey is Key, but waits for neither a store nor the vendor.
func (e *Engine) CachedKey(ctx context.Context, name shop.Name, known apikey.Fingerprint) (apikey.Key, shop.Head, error) {
	head, err := e.Ledger.Head(ctx, name)
	switch {
	case err != nil:
		return apikey.Key{}, head, err
	case head.Generation == 0:
		return apikey.Key{}, head, shop.ErrNoKey
	case head.Fingerprint == known:
		return apikey.Key{}, head, nil
	}
	key := e.keys.servable(name, head.Fingerprint)
	if key.IsZero() {
		return apikey.Key{}, head, ErrKeyNotCached
	}
	return key, head, nil
}

// loadKey brings a shop's key into memory, fit to be served.
func (e *Engine) loadKey(ctx context.Context, name shop.Name) error {
	s, err := e.Ledger.Shop(ctx, name)
	if err != nil {
		return err
	}
	err = e.loadServable(ctx, s)
	if !errors.Is(err, ErrKeyInDoubt) && !errors.Is(err, ErrKeyLost) {
		return err
	}
	// The stores have moved on, as after a restore. A check adopts what they hold.
	if s, err = e.Check(ctx, name, s.Key.Fingerprint); err != nil {
		return err
	}
	return e.loadServable(ctx, s)
}

// loadServable loads s's key, and says why if readers may not have it.
func (e *Engine) loadServable(ctx context.Context, s *shop.Shop) error {
	_, err := e.keys.load(ctx, s)
	if err == nil && e.keys.of(s.Name).withheld == s.Key.Fingerprint {
		return fmt.Errorf("%w: %s", ErrKeyInDoubt, cmp.Or(s.CheckProblem, "no key that works has been adopted yet; see the shop's status, or rotate"))
	}
	return err
}

// AwaitKey is Key, but waits while the key is the known one or there is none. It
// gives up waiting after wait, or when cut is closed.
func (e *Engine) AwaitKey(ctx context.Context, name shop.Name, known apikey.Fingerprint, wait time.Duration, cut <-chan struct{}) (apikey.Key, shop.Head, error) {
	timer := time.NewTimer(wait)
	defer timer.Stop()
	// The last look comes after the wait, since news from another node can lag.
	for last := wait <= 0; ; {
		changed, stop := e.Ledger.Watch(name, KeyChange)
		key, head, err := e.Key(ctx, name, known)
		if last || !NoNewKey(key, err) {
			stop()
			return key, head, err
		}
		select {
		case <-changed:
		case <-timer.C:
			last = true
		case <-cut:
			last = true
		case <-ctx.Done():
			stop()
			return apikey.Key{}, head, ctx.Err()
		}
		stop()
	}
}

// NoNewKey reports whether a result of Key is worth waiting on.
func NoNewKey(key apikey.Key, err error) bool {
	return key.IsZero() && (err == nil || errors.Is(err, shop.ErrNoKey))
}
