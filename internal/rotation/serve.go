package rotation

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
)

// Key returns a shop's current key, or the zero Key if that is the known one.
func (e *Engine) Key(ctx context.Context, name ShopName, known apikey.Fingerprint) (apikey.Key, Head, error) {
	// Fetching the key takes time, so the head is read again afterwards.
	for {
		head, err := e.Ledger.Head(ctx, name)
		switch {
		case err != nil:
			return apikey.Key{}, head, err
		case head.Generation == 0:
			return apikey.Key{}, head, ErrNoKey
		case head.Fingerprint == known:
			return apikey.Key{}, head, nil
		}
		if key := e.keys.find(name, head.Fingerprint); !key.IsZero() && !e.keys.doubts(name, head.Fingerprint) {
			return key, head, nil
		}
		err = e.share(ctx, fmt.Sprint("load ", name, " ", head.Fingerprint), func(ctx context.Context) error { return e.loadKey(ctx, name) })
		if err != nil {
			return apikey.Key{}, head, err
		}
	}
}

// loadKey brings a shop's key into memory, fit to be served.
func (e *Engine) loadKey(ctx context.Context, name ShopName) error {
	s, err := e.Ledger.Shop(ctx, name)
	if err != nil {
		return err
	}
	_, err = e.currentKey(ctx, s)
	if err == nil && e.keys.doubts(name, s.Key.Fingerprint) {
		// Whatever comes of it, readers wait for this only once.
		defer e.keys.trust(name, s.Key.Fingerprint)
		if e.probeCurrent(ctx, s, Background).Verdict != Rejected {
			return nil
		}
	} else if !errors.Is(err, ErrKeyLost) {
		return err
	}
	// Ours is dead or lost, as after a restore. A store may hold its successor.
	if s, err = e.Check(ctx, name, s.Key.Fingerprint); err != nil {
		return err
	}
	_, err = e.currentKey(ctx, s)
	return err
}

// AwaitKey is Key, but waits while the key is the known one or there is none. It
// gives up waiting after wait, or when cut is closed.
func (e *Engine) AwaitKey(ctx context.Context, name ShopName, known apikey.Fingerprint, wait time.Duration, cut <-chan struct{}) (apikey.Key, Head, error) {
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
