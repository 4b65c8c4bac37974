package rotation_test

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/rotation"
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
	if _, _, err := w.Key(t.Context(), shop, ""); !errors.Is(err, rotation.ErrKeyUnavailable) {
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

// awaitKey starts a reader, which fails if nothing wakes it.
func (w *world) awaitKey(ctx context.Context, known apikey.Key) (result func() (apikey.Key, error)) {
	var key apikey.Key
	var err error
	var reader sync.WaitGroup
	reader.Go(func() {
		ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
		defer cancel()
		key, _, err = w.AwaitKey(ctx, shop, known.Fingerprint(), time.Hour, nil)
	})
	return func() (apikey.Key, error) { reader.Wait(); return key, err }
}

func TestReadersGetTheNextKeyThoughTheFirstOfThemHasLeft(t *testing.T) {
	w := newWorld(t)
	var known apikey.Key // at first there is none
	for range 2 {
		watching := make(chan struct{})
		w.at("watch for a key", func(*process) { close(watching) })
		ctx, leave := context.WithCancel(t.Context())
		first := w.awaitKey(ctx, known)
		<-watching
		others := []func() (apikey.Key, error){w.awaitKey(t.Context(), known), w.awaitKey(t.Context(), known)}
		leave()
		_, err := first()
		want(w, "the first reader's error", errors.Is(err, context.Canceled), true)

		known = w.rotate()
		for _, other := range others {
			key, err := other()
			w.must(err)
			want(w, "the key that a reader got", key.Fingerprint(), known.Fingerprint())
		}
	}
}

func TestAReaderHearsThatTheShopIsDeleted(t *testing.T) {
	w := newWorld(t)
	key, watching := w.rotate(), make(chan struct{})
	w.at("watch for a key", func(*process) { close(watching) })
	result := w.awaitKey(t.Context(), key)
	<-watching
	w.must(w.DeleteShop(t.Context(), shop, false))
	_, err := result()
	want(w, "the reader's error", errors.Is(err, rotation.ErrNoShop), true)
}
