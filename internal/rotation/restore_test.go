package rotation_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/rotation"
	"github.com/keyrelay/keyrelay/internal/schedule"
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
func (w *world) restore() { w.restoreFrom(w.shop()) }

// restoreFrom starts again with the shop as it was in a backup.
func (w *world) restoreFrom(backup *shop.Shop) {
	w.process.kill()
	w.Close()
	w.must(w.db.Update(background, acme, func(s *shop.Shop) error { s.Deleted = true; return nil }))
	w.must(w.db.Create(background, shop.New(acme, shop.Spec{Account: backup.Account}, nil, w.now(), shop.Settings{})))
	w.must(w.db.Update(background, acme, func(s *shop.Shop) error {
		*s = *backup
		s.Begin(w.now(), shop.Settings{}).MarkRestored()
		return nil
	}))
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

func TestABackupsKeyGivesWayToItsSuccessorThoughBothWork(t *testing.T) {
	w, old := overlapping(t)
	backup := w.shop()
	newer := w.issued()
	w.restoreFrom(backup)
	w.wantServed(newer)
	w.Idle()
	w.wantEarlier(old)
}

func TestARestoredScheduleCallsNoIssuerBeforeTheStoresAreSearched(t *testing.T) {
	w := scheduled(t, schedule.Schedule{Every: "1d"}, "robot")
	backup := w.shop()
	w.wait(day, day)
	newer, _, _ := w.Key(background, acme, "")
	w.restoreFrom(backup)
	w.wait(3*time.Second, time.Second)
	w.waitWithChecks(time.Minute, 10*time.Second)
	want(w, "calls", w.calls.Load(), 1)
	w.wantEverywhere(newer)
}

func TestKeysThatWereMadeAfterABackupAreFoundInTheVendorsList(t *testing.T) {
	w, _ := overlapping(t, withList)
	backup := w.shop()
	between, _ := w.issued(), w.issued()
	w.vendor.create(shopID) // a person's
	w.restoreFrom(backup)
	w.waitWithChecks(3*time.Hour, 20*time.Minute)
	orphan := w.wantOrphans(1)[0]
	want(w, "the orphan's id", shop.KeyID(orphan.ID), idOf(between))
	w.wantText(orphan.Message, "after the backup")
	want(w, "a revoke without a name leaves it", orphan.MayBeInUse, true)
}

func TestTheListIsSearchedAfterARestoreThatLeavesNoKeySpare(t *testing.T) {
	w, old := overlapping(t, withList)
	backup := w.shop()
	w.issued()
	w.a.put(old.Reveal()) // the stores come from the same backup
	w.b.put(old.Reveal())
	w.restoreFrom(backup)
	w.waitWithChecks(time.Hour, 20*time.Minute)
	w.wantOrphans(1)
}

func TestAnInstanceHoldsEveryKeyAfterARestoreUntilItIsHeardFrom(t *testing.T) {
	w, old := overlapping(t)
	by := w.token(0)
	ack := w.join(by, old)
	ack.Leaving = true
	w.must(w.tell(by, ack))
	backup := w.shop()
	w.wait(time.Hour, time.Hour)
	newer := w.issued()
	ack.Fingerprint = newer.Fingerprint() // its file has this key, and the backup says otherwise
	w.must(w.tell(by, ack))
	w.restoreFrom(backup)
	w.waitWithChecks(time.Minute, time.Minute)
	w.issued()
	w.wait(3*time.Hour, time.Hour)
	want(w, "the key in its file works", w.vendor.works(newer), true)
}

func TestAnInstanceThatHadSwitchedBeforeARestoreIsNotSaidToLag(t *testing.T) {
	w, old := overlapping(t)
	by := w.token(0)
	ack := w.join(by, old)
	ack.Fingerprint = w.issued().Fingerprint()
	w.must(w.tell(by, ack))
	w.wait(time.Second, time.Second)
	w.restoreFrom(w.shop())
	s := w.shop()
	why := fmt.Sprint(s.Holders(s.KeyOf(old.Fingerprint()), w.Now()))
	want(w, why, strings.Contains(why, "has not been heard from since the restore"), true)
}

func TestAWorkingKeyThatARotationOverwritesIsWatchedAndNotRevoked(t *testing.T) {
	w, _ := overlapping(t, withList)
	found := w.vendor.create(shopID)
	w.a.put(found.Reveal())
	w.wantEverywhere(w.issued())
	w.wait(3*time.Hour, time.Hour)
	want(w, "the orphan", w.wantOrphans(1)[0].Fingerprint, found.Fingerprint())
	want(w, "it works", w.vendor.works(found), true)
}
