package rotation_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/shop"
)

// reportFailing asks for a check, as the proxy does at a 401.
func (w *world) reportFailing(key apikey.Key) {
	w.t.Helper()
	_, err := w.Check(background, acme, key.Fingerprint())
	w.must(err)
	w.Idle()
}

// waitWithChecks lets time pass, and runs the checks that fall due in it.
func (w *world) waitWithChecks(total, step time.Duration) {
	for ; total > 0; total -= step {
		w.wait(step, step)
		_, err := w.CheckNext(background)
		w.must(err)
		w.Idle()
	}
}

func (w *world) wantNothingOpen() {
	w.t.Helper()
	for _, r := range w.history() {
		if r.State.Open() {
			w.t.Fatalf("a rotation is still %s: %s", r.State, r.Summary())
		}
	}
}

func TestOneStray401ChangesNothingWhereverItFalls(t *testing.T) {
	w := newWorld(t)
	w.vendor.setStrays(1)
	w.wantState(w.submit(w.vendor.rotate()), shop.Done, "")

	w.at("after write a 1", func(*process) { w.vendor.setStrays(1) })
	key := w.vendor.rotate()
	w.wantState(w.submit(key), shop.Done, "")

	w.vendor.setStrays(1)
	w.check()
	want(w, "status", w.shop().Key.Status, shop.KeyAccepted)
	w.wantEvents()

	another := w.vendor.create("shop_other").Reveal()
	w.a.put(another)
	w.at("after probe 1", func(*process) { w.vendor.setStrays(1) })
	w.check()
	want(w, "another shop's key", w.a.text(), another)
}

// failFalsely returns a rotation that a spell of false 401s has failed, while store
// a lacked its key and a webhook was on its way.
func (w *world) failFalsely() (shop.RotationID, apikey.Key) {
	w.rotate()
	w.consumer("early", "https://early.example/hook", "b")
	w.consumer("late", "https://late.example/hook", "a")
	w.a.setDown(true)
	key := w.vendor.rotate()
	id := w.submit(key)
	w.vendor.setStrays(1000)
	w.reportFailing(key)
	w.wantState(id, shop.Failed, "does not work")
	want(w, "told of a dead key", len(w.deliver()), 0)
	w.wantEvents(shop.EventKeyRejected)
	w.vendor.setStrays(0)
	w.a.setDown(false)
	return id, key
}

func TestAKeyThatWorksAgainGetsAllThatWasOwedForIt(t *testing.T) {
	w := newWorld(t)
	id, key := w.failFalsely()
	w.waitWithChecks(10*time.Second, time.Second)
	want(w, "told", fmt.Sprint(w.deliver()), "[early late]")
	w.wantState(id, shop.Done, "every consumer")
	w.wantEverywhere(key)
	w.wantNothingOpen()
	w.wantText(w.wantEvents(shop.EventKeyRecovered)[0].Message, "works again")
}

func TestSendingAKeyThatWorksAgainFinishesItsWorkAndIsNoRotation(t *testing.T) {
	w := newWorld(t)
	_, key := w.failFalsely()
	before := w.shop().Key
	w.wait(time.Second, time.Second)
	id := w.submit(key)
	w.wait(10*time.Second, time.Second)
	want(w, "told", fmt.Sprint(w.deliver()), "[early late]")
	w.wantState(id, shop.Done, "nothing was rotated")
	w.wantEverywhere(key)
	w.wantNothingOpen()
	want(w, "generation", w.shop().Key.Generation, before.Generation)
	want(w, "changed at", w.shop().Key.ChangedAt, before.ChangedAt)
}

func TestARotationThatAPersonHasTakenUpStaysOpenWhenTheKeyWorksAgain(t *testing.T) {
	w := newWorld(t)
	w.failFalsely()
	id := w.open()
	w.waitWithChecks(10*time.Second, time.Second)
	w.wantState(id, shop.AwaitingKey, "")
}

func TestADeadKeyIsExpectedForFiveMinutesAfterAPersonsPreflight(t *testing.T) {
	w := newWorld(t)
	old := w.rotate()
	id := w.open()
	w.wait(29*time.Minute, time.Minute)
	key := w.vendor.rotate()
	w.reportFailing(old)
	w.waitWithChecks(5*time.Minute-10*time.Second, 10*time.Second)
	want(w, "status", w.shop().Key.Status, shop.KeyRejected)
	w.wantEvents()

	w.wait(10*time.Second, 10*time.Second)
	w.wantText(w.wantEvents(shop.EventKeyRejected)[0].Message, "do not click again")
	want(w, "the key's rotation", w.submit(key), id)
}

func TestADeadKeyIsNotExpectedAfterAnOldOrCancelledPreflight(t *testing.T) {
	w := newWorld(t)
	for _, lapse := range []func(shop.RotationID){
		func(shop.RotationID) { w.wait(31*time.Minute, time.Minute) },
		w.cancel,
	} {
		old := w.rotate()
		lapse(w.open())
		w.vendor.rotate()
		w.reportFailing(old)
		w.wantEvents(shop.EventKeyRejected)
	}
}

func TestADeadKeyIsExpectedWhileTheIssuerIsCalled(t *testing.T) {
	w := withIssuer(t)
	old, _, _ := w.Key(background, acme, "")
	reached, release := w.holdAt("after issue 1")
	_, err := w.Open(t.Context(), acme, shop.Request{})
	w.must(err)
	reached()
	_, err = w.Check(background, acme, old.Fingerprint())
	w.must(err)
	release()
	w.wantEvents()
}

func TestARejectedForcedKeyRaisesNoAlarmWhileThePreviousOneComesBack(t *testing.T) {
	w := newWorld(t)
	key := w.rotate()
	wrong := w.vendor.unanswerable()
	w.send(wrong, true)
	w.Idle()
	w.vendor.set(func() { clear(w.vendor.noVerdict) })
	w.waitWithChecks(time.Minute, 5*time.Second)
	w.wantEverywhere(key)
	w.wantEvents()
}

func TestTheAlarmsRotationEndsEvenIfItWasProbingAWrongKeyWhenTheKeyRecovered(t *testing.T) {
	w := newWorld(t)
	key := w.rotate()
	w.wait(time.Minute, time.Minute)
	w.vendor.setStrays(2)
	w.reportFailing(key)
	w.wantEvents(shop.EventKeyRejected)

	wrong := w.vendor.unanswerable()
	id := w.submit(wrong)
	w.waitWithChecks(10*time.Second, 5*time.Second)
	w.wantEvents(shop.EventKeyRecovered)
	w.vendor.set(func() { clear(w.vendor.noVerdict) })
	w.submit(wrong)
	w.wantState(id, shop.Cancelled, "works again")
}
