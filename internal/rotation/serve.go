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
		if err != nil || known != "" && head.Fingerprint == known {
			return apikey.Key{}, head, err
		}
		if key := e.keys.find(name, head.Fingerprint); !key.IsZero() {
			return key, head, nil
		}
		_, err = shared(ctx, e, fmt.Sprint("load ", name, " ", head.Fingerprint), func(ctx context.Context) (apikey.Key, error) {
			return e.loadKey(ctx, name)
		})
		if err != nil {
			return apikey.Key{}, head, err
		}
	}
}

func (e *Engine) loadKey(ctx context.Context, name ShopName) (apikey.Key, error) {
	s, err := e.Ledger.Shop(ctx, name)
	if err != nil {
		return apikey.Key{}, err
	}
	// If every store has moved on, as after a restore, ours is probably dead.
	if s.Key.Generation > 0 && s.Key.Sealed == nil {
		if key, err := e.fetchKey(ctx, s, e.fetchCurrent); err == nil {
			e.keys.offer(name, key)
		} else if errors.Is(err, ErrKeyLost) {
			if s, err = e.Check(ctx, name, s.Key.Fingerprint); err != nil {
				return apikey.Key{}, err
			}
		}
	}
	return e.currentKey(ctx, s)
}

// AwaitCommit waits until a shop may have a key other than the known one. It
// reports false if the deadline passes first, or cut is closed.
func (e *Engine) AwaitCommit(ctx context.Context, name ShopName, known apikey.Fingerprint, deadline time.Time, cut <-chan struct{}) (bool, error) {
	changed, stop := e.Ledger.Watch(name, KeyChange)
	defer stop()
	if head, err := e.Ledger.Head(ctx, name); err != nil || head.Generation > 0 && head.Fingerprint != known {
		return true, err
	}
	timer := time.NewTimer(time.Until(deadline))
	defer timer.Stop()
	select {
	case <-changed:
		return true, nil
	case <-timer.C:
	case <-cut:
	case <-ctx.Done():
	}
	return false, ctx.Err()
}
