package rotation_test

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/rotation"
	"github.com/keyrelay/keyrelay/internal/shop"
)

func TestAfterARestartTheKeyComesFromAnyLocationOrItsRecordedVersion(t *testing.T) {
	w := newWorld(t)
	key := w.rotate()
	w.a.setDown(true)
	w.restart()
	w.wantServed(key)

	w.b.put("")
	w.restart()
	w.wantServed(key)

	w.b.setDown(true)
	w.restart()
	w.at("before read a 2", func(*process) { t.Error("a store that is down was waited for twice") })
	if _, _, err := w.Key(t.Context(), acme, ""); !errors.Is(err, rotation.ErrKeyUnavailable) {
		t.Errorf("with every store down: %v", err)
	}
}

func TestOneLocationThatHasMovedOnDoesNotMakeTheFirstReadWaitForACheck(t *testing.T) {
	w := newWorld(t)
	key := w.rotate()
	w.a.put("")
	w.restart()
	w.at("before probe 1", func(*process) { t.Error("the read waited for the vendor") })
	w.wantServed(key)
}

func TestAStuckStoreIsNotWaitedForOnceARecordedVersionHasTheKey(t *testing.T) {
	w := newWorld(t)
	key := w.rotate()
	w.a.put("")
	w.restart()
	w.b.delay = time.Hour
	w.at("before read b 2", func(*process) { t.Error("the read waited for a check of the stuck store") })
	w.wantServed(key)
	want(w, "what ended the stuck store's read", w.b.gaveUp, context.Canceled)
}

func TestAKeyThatWasWipedFromTheStoresIsServedThoughTheVendorIsDown(t *testing.T) {
	w := newWorld(t)
	key := w.rotate()
	w.a.put("")
	w.b.put("")
	w.vendor.setDown(true)
	w.restart()
	w.wantServed(key)
	w.at("before probe 1", func(*process) { t.Error("a second read waited for the vendor") })
	w.wantServed(key)
}

// awaitKey starts a reader, and returns once it watches. It fails if nothing wakes it.
func (w *world) awaitKey(known apikey.Key) (result func() (apikey.Key, error)) {
	var key apikey.Key
	var err error
	var reader sync.WaitGroup
	watching := make(chan struct{})
	w.at("watch for a key", func(*process) { close(watching) })
	reader.Go(func() {
		ctx, cancel := context.WithTimeout(background, 30*time.Second)
		defer cancel()
		key, _, err = w.AwaitKey(ctx, acme, known.Fingerprint(), time.Hour, nil)
		err = cmp.Or(ctx.Err(), err)
	})
	<-watching
	return func() (apikey.Key, error) { reader.Wait(); return key, err }
}

func TestAReaderIsWokenByTheFirstKeyAndByTheNext(t *testing.T) {
	w := newWorld(t)
	var known apikey.Key
	for range 2 {
		result := w.awaitKey(known)
		known = w.rotate()
		key, err := result()
		w.must(err)
		want(w, "the key that the reader got", key.Fingerprint(), known.Fingerprint())
	}
}

func TestAReaderHearsThatTheShopIsDeleted(t *testing.T) {
	w := newWorld(t)
	result := w.awaitKey(w.rotate())
	w.must(w.DeleteShop(t.Context(), acme, false))
	_, err := result()
	want(w, "the reader's error", errors.Is(err, shop.ErrNoShop), true)
}
