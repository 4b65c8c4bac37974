package rotation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
)

// Key returns a shop's current key, or the zero Key if that is the known one.
func (e *Engine) Key(ctx context.Context, name Name, known apikey.Fingerprint) (apikey.Key, Head, error) {
	// Loading the key takes time, so the head is read again afterwards.
	for {
		key, head, err := e.HeldKey(ctx, name, known)
		if !errors.Is(err, ErrKeyNotHeld) {
			return key, head, err
		}
		err = e.runShared(ctx, fmt.Sprint("load ", name, " ", head.Fingerprint), func(ctx context.Context) error { return e.loadKey(ctx, name) })
		if err != nil {
			return apikey.Key{}, head, err
		}
	}
}

// HeldKey is Key, but waits for neither a store nor the vendor.
func (e *Engine) HeldKey(ctx context.Context, name Name, known apikey.Fingerprint) (apikey.Key, Head, error) {
	head, err := e.Ledger.Head(ctx, name)
	switch {
	case err != nil:
		return apikey.Key{}, head, err
	case head.Generation == 0:
		return apikey.Key{}, head, ErrNoKey
	case head.Fingerprint == known:
		return apikey.Key{}, head, nil
	}
	key := e.keys.find(name, head.Fingerprint)
	if key.IsZero() || e.keys.doubts(name, head.Fingerprint) {
		return apikey.Key{}, head, ErrKeyNotHeld
	}
	return key, head, nil
}

// loadKey brings a shop's key into memory, fit to be served.
func (e *Engine) loadKey(ctx context.Context, name Name) error {
	s, err := e.Ledger.Shop(ctx, name)
	if err != nil {
		return err
	}
	err = e.vouchFor(ctx, s)
	if !errors.Is(err, ErrKeyInDoubt) && !errors.Is(err, ErrKeyLost) {
		return err
	}
	// The stores have moved on, as after a restore. A check adopts what they hold.
	if s, err = e.Check(ctx, name, s.Key.Fingerprint); err != nil {
		return err
	}
	return e.vouchFor(ctx, s)
}

// vouchFor fetches s's key, and says why if readers may not have it. One in doubt
// is withheld, since a consumer that has its successor would go back to it.
func (e *Engine) vouchFor(ctx context.Context, s *Shop) error {
	_, err := e.currentKey(ctx, s)
	if err == nil && e.keys.doubts(s.Name, s.Key.Fingerprint) {
		return fmt.Errorf("%w: %s", ErrKeyInDoubt, cmp.Or(s.CheckProblem, "no key that works has been adopted yet; see the shop's status, or rotate"))
	}
	return err
}

// AwaitKey is Key, but waits while the key is the known one or there is none. It
// gives up waiting after wait, or when cut is closed.
func (e *Engine) AwaitKey(ctx context.Context, name Name, known apikey.Fingerprint, wait time.Duration, cut <-chan struct{}) (apikey.Key, Head, error) {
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
	return key.IsZero() && (err == nil || errors.Is(err, ErrNoKey))
}
