package rotation_test

import (
	"errors"
	"testing"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/schedule"
	"github.com/keyrelay/keyrelay/internal/shop"
)

func TestAKeyWithNoVerdictBlocksNeitherTheScheduleNorTheIssuer(t *testing.T) {
	w := scheduled(t, schedule.Schedule{Every: "12h"}, "robot")
	w.wait(12*time.Hour-time.Second, time.Hour)
	stuck := w.submit(w.vendor.unanswerable())
	w.wait(10*time.Second, time.Second)
	want(w, "generation after the schedule", w.shop().Key.Generation, 2)
	w.wantState(w.open(), shop.Done, "")
	w.wantState(stuck, shop.Probing, `"keyrelay cancel acme --force --rotation `+string(stuck))

	probes := w.vendor.probes
	w.wait(time.Hour, 10*time.Second)
	want(w, "it leaves the rate limit alone", w.vendor.probes-probes < 20, true)
}

func TestOnlyForceCancelsAKeyThatAwaitsItsVerdictAndAVerdictDoesNotBringItBack(t *testing.T) {
	w := newWorld(t)
	key := w.rotate()
	reached, release := w.holdAt("after probe 1")
	id := w.send(w.vendor.create(shopID), false)
	reached()
	_, err := w.Cancel(t.Context(), id, shop.Request{By: "alice"})
	want(w, "refused without force", errors.Is(err, shop.ErrNotCancellable), true)
	w.drop(id)
	release()
	w.wantState(id, shop.Cancelled, "by alice with force")
	w.wantEverywhere(key)
}

func TestATurnIsSkippedWhilePreflightFails(t *testing.T) {
	w := scheduled(t, schedule.Schedule{Every: "12h"}, "robot")
	_, err := w.Skip(t.Context(), acme, "alice")
	want(w, "refused before it is due", errors.Is(err, shop.ErrNotCancellable), true)
	w.a.setDown(true)
	w.wait(13*time.Hour, time.Hour)
	w.wantText(w.wantEvents(shop.EventRotationStalled)[0].Message, `"keyrelay cancel acme"`)
	skipped, err := w.Skip(t.Context(), acme, "alice")
	w.must(err)
	w.wantState(skipped.ID, shop.Cancelled, "skipped")
	want(w, "problem", w.shop().Calendar.Problem, "")
	want(w, "next rotation", w.shop().NextRotation(), w.now().Add(12*time.Hour))
}

func TestAnIssuerDoesNotKillTheKeyOfAPersonWhoHasTakenOver(t *testing.T) {
	w := withIssuer(t)
	w.issue = func() (apikey.Key, error) { return apikey.Key{}, errTimeout }
	id := w.open()
	want(w, "the person's rotation", w.open(), id)
	key := w.vendor.rotate()
	w.wait(2*time.Minute, 10*time.Second)
	want(w, "calls", w.calls.Load(), 1)
	w.submit(key)
	w.wantEverywhere(key)
}

func TestAKeyThatWaitsOutAnOutageIsNotKilledByTheIssuer(t *testing.T) {
	w := scheduled(t, schedule.Schedule{Every: "12h"}, "robot")
	key := w.vendor.rotate()
	w.vendor.setDown(true)
	w.submit(key)
	w.wait(13*time.Hour, 10*time.Minute)
	w.vendor.setDown(false)
	w.wait(2*time.Minute, time.Minute)
	w.wantEverywhere(key)
	want(w, "calls", w.calls.Load(), 0)
}

func TestAnIssuerWhoseKeysGetNoVerdictIsNotCalledOverAndOver(t *testing.T) {
	w := scheduled(t, schedule.Schedule{Every: "12h"}, "robot")
	w.issue = func() (apikey.Key, error) { return w.vendor.unanswerable(), nil }
	w.wait(12*time.Hour, time.Hour)
	w.wait(10*time.Minute, 5*time.Second)
	want(w, "calls", w.calls.Load(), 1)
	w.wantEvents(shop.EventRotationStalled)
}

func TestRetryAfterParksAKeyForAMinuteAtMostAndNotAtAllIfItIsSentAgain(t *testing.T) {
	w := newWorld(t)
	for _, nudge := range []func(apikey.Key){
		func(key apikey.Key) { w.submit(key) },
		func(apikey.Key) { w.wait(time.Minute, time.Minute) },
	} {
		key := w.vendor.rotate()
		w.vendor.set(func() { w.vendor.down, w.vendor.retryAfter = true, 10*time.Minute })
		id := w.submit(key)
		w.vendor.setDown(false)
		w.wait(30*time.Second, time.Second)
		w.wantState(id, shop.Probing, "")
		nudge(key)
		w.wantState(id, shop.Done, "")
	}
}

func TestAWebhookThatKeepsFailingHoldsARotationUpForThreeDaysAndStillGetsTheKey(t *testing.T) {
	w := newWorld(t)
	w.consumer("app", "https://app.example/hook", "")
	w.receiverDown.Store(true)
	id := w.submit(w.vendor.rotate())
	w.deliver()
	w.wait(3*day-time.Hour, time.Hour)
	w.wantState(id, shop.Notifying, "the receiver is down")
	w.pending = nil // the queue gives the delivery up
	w.wait(time.Hour, time.Hour)
	w.wantState(id, shop.Done, "not confirmed by consumer app")

	w.receiverDown.Store(false)
	want(w, "told", len(w.deliver()), 1)
	w.wantState(id, shop.Done, "every consumer")
}

func TestAnIssuerIsNotCalledAgainIfTheOldKeyWasDeadBeforeTheCall(t *testing.T) {
	w := withIssuer(t)
	w.vendor.rotate() // and nobody notices
	working := w.issue
	w.issue = func() (apikey.Key, error) { return apikey.Key{}, errTimeout }
	id := w.open()
	w.wait(time.Minute, time.Second)
	want(w, "asking again", w.open(), id)
	want(w, "calls", w.calls.Load(), 1)
	w.wantState(id, shop.AwaitingKey, `"keyrelay cancel acme"`)
	w.wantText(w.wantEvents(shop.EventRotationStalled)[0].Message, "may yet be carried out")

	w.issue = working
	w.cancel(id)
	w.wantState(w.open(), shop.Done, "")
}

var errReceiverDown = errors.New("the receiver is down")
