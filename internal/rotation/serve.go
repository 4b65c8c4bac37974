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
		if key := e.keys.find(name, head.Fingerprint); !key.IsZero() {
			return key, head, nil
		}
		err = e.share(ctx, fmt.Sprint("load ", name, " ", head.Fingerprint), func(ctx context.Context) error { return e.loadKey(ctx, name) })
		if err != nil {
			return apikey.Key{}, head, err
		}
	}
}

// loadKey brings a shop's key into memory.
func (e *Engine) loadKey(ctx context.Context, name ShopName) error {
	s, err := e.Ledger.Shop(ctx, name)
	if err != nil {
		return err
	}
	found, err := e.fetchKey(ctx, s)
	if !found.overwritten && !errors.Is(err, ErrKeyLost) {
		return err
	}
	// The stores have moved on, as after a restore, so ours is probably dead.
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
	key, head, err := e.Key(ctx, name, known)
	for key.IsZero() && (err == nil || errors.Is(err, ErrNoKey)) {
		v := e.vigilFor(name, head)
		select {
		case <-v.over:
			head, err = v.head, v.err
			if head.Fingerprint != known { // a shop's first key can be one that the reader has
				key = v.key
			}
		case <-timer.C:
			return e.Key(ctx, name, known) // news from another node can lag
		case <-cut:
			return e.Key(ctx, name, known)
		case <-ctx.Done():
			return apikey.Key{}, head, ctx.Err()
		}
	}
	return key, head, err
}

// A vigil waits for a shop's next commit, and fetches its key, for all readers at
// once. If they each did so, every query would queue behind the whole crowd.
//
// A shop has one at a time, which lasts until that commit even if its readers leave.
type vigil struct {
	over chan struct{} // closed when the rest is set
	key  apikey.Key    // zero if the news turned out to be none
	head Head
	err  error
}

type vigilKey struct {
	shop ShopName
	seen Head
}

func (e *Engine) vigilFor(name ShopName, seen Head) *vigil {
	id := vigilKey{name, seen}
	v := &vigil{over: make(chan struct{}), err: errInterrupted}
	if kept, loaded := e.vigils.LoadOrStore(id, v); loaded {
		return kept.(*vigil)
	}
	e.spawn(func() {
		defer close(v.over)
		defer e.vigils.Delete(id)
		e.awaitCommit(name, seen)
		v.key, v.head, v.err = e.Key(e.life, name, seen.Fingerprint)
	})
	return v
}

// awaitCommit returns when a shop's head may no longer be the one that was seen.
func (e *Engine) awaitCommit(name ShopName, seen Head) {
	changed, stop := e.Ledger.Watch(name, KeyChange)
	defer stop()
	if head, err := e.Ledger.Head(e.life, name); err != nil || head != seen {
		return
	}
	select {
	case <-changed:
	case <-e.life.Done():
	}
}
