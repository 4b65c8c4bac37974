package rotation_test

import (
	"errors"
	"testing"
	"time"

	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/internal/testing/keytest"
)

func TestAWrongKeyChangesNothing(t *testing.T) {
	w := newWorld(t)
	key := w.rotate()
	w.wantState(w.submit(keytest.New()), shop.Rejected, "nothing was changed")
	w.wantState(w.submit(w.vendor.create("shop_other")), shop.Rejected, "nothing was changed")
	w.wantEverywhere(key)
	want(w, "generation", w.shop().Key.Generation, 1)
	want(w, "writes", len(w.a.writes()), 1)
}

func TestARotationThatWasOpenedAheadWaitsOnAfterAWrongKey(t *testing.T) {
	w := newWorld(t)
	id := w.open()
	want(w, "the second opening", w.open(), id)
	want(w, "the wrong key's rotation", w.submit(keytest.New()), id)
	w.wantState(id, shop.AwaitingKey, "rejects")
	want(w, "the right key's rotation", w.submit(w.vendor.rotate()), id)
	w.wantState(id, shop.Done, "")
	if _, err := w.Cancel(t.Context(), id, shop.Request{Force: true}); !errors.Is(err, shop.ErrNotCancellable) {
		t.Errorf("cancelling a finished rotation gave %v", err)
	}
}

func TestAKeySentAgainKeepsItsRotationUnlessItWasRejected(t *testing.T) {
	w := newWorld(t)
	key := w.vendor.rotate()
	w.vendor.setDown(true)
	id := w.submit(key)
	want(w, "a pending key's rotation", w.submit(key), id)
	w.vendor.setDown(false)
	w.wait(2*time.Second, time.Second)
	want(w, "the current key's rotation", w.submit(key), id)
	want(w, "writes", len(w.a.writes()), 1)

	late := keytest.New()
	w.wantState(w.submit(late), shop.Rejected, "")
	w.vendor.set(func() { w.vendor.owners[late.Fingerprint()] = shopID })
	w.wantState(w.submit(late), shop.Done, "previous key still works")
}

func TestEveryPendingKeyGetsItsVerdict(t *testing.T) {
	w := newWorld(t)
	key := w.vendor.rotate()
	w.vendor.setDown(true)
	right, slip := w.submit(key), w.submit(keytest.New())
	w.wait(time.Hour, 10*time.Minute)
	w.wantState(right, shop.Probing, "The key is safe")
	w.wantEvents(shop.EventRotationStalled, shop.EventRotationStalled)
	w.vendor.setDown(false)
	w.restart()
	w.wantState(slip, shop.Rejected, "")
	w.wantEverywhere(key)
}

func TestOfTwoWorkingKeysTheLaterStays(t *testing.T) {
	w := newWorld(t)
	earlier, later := w.vendor.create(shopID), w.vendor.create(shopID)
	reached, release := w.holdAt("after probe 1")
	slow := w.send(earlier, false)
	reached()
	w.until(w.send(later, false), shop.Done)
	release()
	w.wantState(slow, shop.Superseded, "submitted later")
	w.wantEverywhere(later)
}

func TestAnEarlierKeyWinsIfTheLaterHasDied(t *testing.T) {
	w := newWorld(t)
	earlier, later := w.vendor.create(shopID), w.vendor.create(shopID)
	reached, release := w.holdAt("after probe 1")
	w.send(earlier, false)
	reached()
	w.until(w.send(later, false), shop.Done)
	w.vendor.revoke(later)
	release()
	w.wantEverywhere(earlier)
}

func TestAVerdictFromBeforeAnotherCommitDoesNotCount(t *testing.T) {
	w := newWorld(t)
	reached, release := w.holdAt("after probe 1")
	stale := w.send(w.vendor.rotate(), false)
	reached()
	key := w.vendor.rotate()
	w.until(w.send(key, false), shop.Done)
	release()
	w.wantState(stale, shop.Rejected, "")
	w.wantEverywhere(key)
}

func TestAKeyThatDiesDuringTheSwapFailsTheRotation(t *testing.T) {
	w := newWorld(t)
	w.at("after write a 1", func(*process) { w.vendor.rotate() })
	w.wantState(w.submit(w.vendor.rotate()), shop.Failed, "does not work")
	w.waitWithChecks(time.Second, time.Second)
	w.wantEvents(shop.EventKeyRejected)
}

func TestForceOverridesOnlyAnUnknownVerdict(t *testing.T) {
	w := newWorld(t)
	w.rotate()
	w.until(w.send(keytest.New(), true), shop.Rejected)
	key := w.vendor.rotate()
	w.vendor.setDown(true)
	id := w.submit(key)
	w.send(key, true)
	w.Idle()
	w.wantState(id, shop.Done, "forced")
	want(w, "status", w.shop().Key.Status, shop.KeyUnknown)
	w.vendor.setDown(false)
	w.wait(10*time.Second, time.Second)
	want(w, "status", w.shop().Key.Status, shop.KeyAccepted)
	w.wantEverywhere(key)
}

func TestTheKeyBeforeRejectedForcedOnesComesBack(t *testing.T) {
	w := newWorld(t)
	key := w.rotate()
	w.restart() // so the key is in the stores only, and out of reach at the commit
	w.vendor.setDown(true)
	w.a.setDown(true)
	w.b.setDown(true)
	w.send(keytest.New(), true)
	w.Idle()
	w.a.setDown(false)
	w.b.setDown(false)
	forced := w.send(keytest.New(), true)
	w.Idle()
	w.vendor.setDown(false)
	w.restart()
	w.wantState(forced, shop.Failed, "")
	w.wantEverywhere(key)
}

func TestPreflightFailsBeforeAnyoneClicks(t *testing.T) {
	w := newWorld(t)
	w.vendor.setDown(true)
	w.a.setDown(true)
	w.b.put("CHANGEME")
	_, err := w.Open(t.Context(), acme, shop.Request{})
	if failed, _ := errors.AsType[*shop.PreflightError](err); failed == nil || len(failed.Problems) != 3 || len(w.history()) > 0 {
		t.Fatalf("got %v, want three problems and no rotation", err)
	}
	r, err := w.Open(t.Context(), acme, shop.Request{Force: true})
	w.must(err)
	w.wantState(r.ID, shop.AwaitingKey, "overwrite: true")
}

func TestAShopIsNotDeletedWithTheOnlyCopyOfAKey(t *testing.T) {
	w := newWorld(t)
	w.a.setDown(true)
	w.b.setDown(true)
	w.rotate()
	if err := w.DeleteShop(t.Context(), acme, false); !errors.Is(err, shop.ErrOnlyCopy) {
		t.Errorf("got %v", err)
	}
	w.a.setDown(false)
	w.wait(2*time.Second, time.Second)
	w.must(w.DeleteShop(t.Context(), acme, false))
}

func TestAForcedKeyThatIsRejectedDuringASlowReadOverwritesNothing(t *testing.T) {
	w := newWorld(t)
	w.spec.Locations = locations("a")
	w.put()
	key := w.rotate()
	w.restart()
	w.vendor.setDown(true)
	w.a.setDown(true)
	forced := w.send(keytest.New(), true)
	w.Idle()

	w.vendor.setDown(false)
	w.a.setDown(false)
	reached, release := w.holdAt("after read a 1")
	w.clock.Add(int64(2 * time.Second))
	w.must(w.Sweep(t.Context()))
	reached()
	w.until(forced, shop.Failed)
	release()
	w.wantServed(key)
	want(w, "writes", len(w.a.writes()), 1)
}
