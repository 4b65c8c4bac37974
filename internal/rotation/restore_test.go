package rotation_test

import (
	"errors"
	"testing"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/rotation"
	"github.com/keyrelay/keyrelay/internal/shop"
)

// overtake puts a key in stores behind the ledger's back, which kills the ledger's.
func (w *world) overtake(stores ...*store) apikey.Key {
	key := w.vendor.rotate()
	for _, s := range stores {
		s.put(key.Reveal())
	}
	return key
}

// restore starts again as if the ledger had come from a backup.
func (w *world) restore() {
	w.must(w.db.Update(background, acme, func(s *shop.Shop) error { s.Begin(w.now(), shop.Settings{}).MarkRestored(); return nil }))
	w.restart()
}

func (w *world) wantWithheld(why string) {
	w.t.Helper()
	_, _, err := w.Key(background, acme, "")
	want(w, "the key is withheld", errors.Is(err, rotation.ErrKeyInDoubt), true)
	w.wantText(err.Error(), why)
}

// wantServedOnlyAfterAVerdict restores while the vendor is down, and then ends the outage.
func (w *world) wantServedOnlyAfterAVerdict(key apikey.Key) {
	w.t.Helper()
	w.vendor.setDown(true)
	w.restore()
	w.wantWithheld("the vendor is down")

	w.vendor.setDown(false)
	w.wait(5*time.Second, 5*time.Second)
	w.wantServed(key)
}

func TestAKeyThatTheStoresHaveLeftBehindIsNotServedWhileItsCheckRuns(t *testing.T) {
	w := newWorld(t)
	w.rotate()
	key := w.overtake(w.a, w.b)
	w.restart()
	w.clock.Add(int64(5 * time.Minute))
	w.at("before probe 1", func(*process) { w.wantServed(key) })
	ran, err := w.CheckNext(background)
	w.must(err)
	want(w, "a check ran", ran, true)
}

func TestABackupsKeyIsNotServedThoughTheFastestStoreStillHasIt(t *testing.T) {
	w := newWorld(t)
	w.rotate()
	key := w.overtake(w.b)
	w.restore()
	w.b.delay = 50 * time.Millisecond
	w.wantServed(key)
}

func TestABackupsKeyIsNotServedThoughItIsSealedInTheLedger(t *testing.T) {
	w := newWorld(t)
	w.a.setDown(true)
	w.rotate()
	key := w.overtake(w.b)
	w.restore()
	w.a.setDown(false)
	w.wantServed(key)
}

func TestABackupsKeyIsNotServedThoughAResumedSwapFindsIt(t *testing.T) {
	w := newWorld(t)
	w.a.setDown(true)
	old := w.rotate()
	w.a.setDown(false)
	w.a.put(old.Reveal())
	key := w.overtake(w.b)
	w.wantServedOnlyAfterAVerdict(key)
}

func TestABackupsKeyNeedsNoVerdictIfNoStoreHasAnUnknownOne(t *testing.T) {
	w := newWorld(t)
	earlier, key := w.rotate(), w.rotate()
	w.b.put(earlier.Reveal())
	w.vendor.setDown(true)
	w.restore()
	w.wantServed(key)
}

func TestAKeyInDoubtIsServedOnceTheVendorAcceptsIt(t *testing.T) {
	w := newWorld(t)
	key := w.rotate()
	w.b.put(w.vendor.create("shop_b").Reveal())
	w.wantServedOnlyAfterAVerdict(key)

	w.vendor.setDown(true)
	w.restart()
	w.wantServed(key) // it is no longer just the backup's word
}

func TestAKeyInDoubtIsNotServedIfItIsDeadAndHasNoSuccessor(t *testing.T) {
	w := newWorld(t)
	w.rotate()
	w.vendor.revoke(w.overtake(w.a, w.b))
	w.restore()
	w.wantWithheld("rotate")
	w.wantServed(w.rotate())
}

func TestAReaderThatIsAheadOfTheLedgerIsNotSentTheKeyThatItKnows(t *testing.T) {
	w := newWorld(t)
	w.rotate()
	known := w.overtake(w.a, w.b).Fingerprint()
	w.restore()
	key, head, err := w.AwaitKey(t.Context(), acme, known, 0, nil)
	w.must(err)
	want(w, "the current key", head.Fingerprint, known)
	want(w, "nothing was sent", key.IsZero(), true)
}
