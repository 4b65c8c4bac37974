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

func TestAStuckStoreIsNotWaitedForOnceARecordedVersionHasAKeyThatWorks(t *testing.T) {
	w := newWorld(t)
	key := w.rotate()
	w.a.put("")
	w.restart()
	w.b.stuck = make(chan error, 2)
	w.at("before read b 2", func(*process) { t.Error("the read waited for a check of the stuck store") })
	w.wantServed(key)
	want(w, "what ended the stuck store's read", <-w.b.stuck, context.Canceled)
}

// overtake starts the process behind its stores, as a restore does. It returns the
// key that they hold, which has killed the ledger's.
func (w *world) overtake() apikey.Key {
	w.rotate()
	key := w.vendor.rotate()
	w.a.put(key.Reveal())
	w.b.put(key.Reveal())
	w.restart()
	return key
}

func TestAKeyThatTheStoresHaveLeftBehindIsNotServedWhileItsCheckRuns(t *testing.T) {
	w := newWorld(t)
	key := w.overtake()
	reached, release := w.holdAt("before probe 1")
	w.clock.Add(int64(5 * time.Minute))
	var checker sync.WaitGroup
	checker.Go(func() { _, _ = w.CheckNext(background) })
	defer checker.Wait()
	reached()
	defer release()
	w.wantServed(key)
}

func TestAKeyThatTheStoresHaveLeftBehindIsServedIfTheVendorGivesNoVerdict(t *testing.T) {
	w := newWorld(t)
	key := w.rotate()
	w.a.put("")
	w.b.put("")
	w.vendor.setDown(true)
	w.restart()
	w.wantServed(key)
	w.at("before probe 1", func(*process) { t.Error("a second read waited for the vendor too") })
	w.wantServed(key)
}

func TestAReaderThatIsAheadOfTheLedgerIsNotSentTheKeyThatItKnows(t *testing.T) {
	w := newWorld(t)
	known := w.overtake().Fingerprint()
	key, head, err := w.AwaitKey(t.Context(), shop, known, 0, nil)
	w.must(err)
	want(w, "the current key", head.Fingerprint, known)
	want(w, "nothing was sent", key.IsZero(), true)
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
		key, _, err = w.AwaitKey(ctx, shop, known.Fingerprint(), time.Hour, nil)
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
	w.must(w.DeleteShop(t.Context(), shop, false))
	_, err := result()
	want(w, "the reader's error", errors.Is(err, rotation.ErrNoShop), true)
}
