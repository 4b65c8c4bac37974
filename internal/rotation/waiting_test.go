package rotation_test

import (
	"testing"
	"time"

	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/vendors"
)

func TestAStoreThatAsksForTimeGetsNoCallUntilThen(t *testing.T) {
	w := newWorld(t)
	w.rotate()
	w.a.set(func() { w.a.down, w.a.asks = true, 10*time.Minute })
	id := w.submit(w.vendor.rotate())
	w.a.set(func() { w.a.refused = 0 })
	w.wait(time.Minute, 10*time.Second)
	w.check() // five minutes later
	w.wait(3*time.Minute, time.Minute)
	w.a.set(func() { want(w, "calls to the store", w.a.refused, 0) })
	w.wantText(w.shop().Locations[0].Problem, "asked to be left alone until")
	w.a.setDown(false)
	w.wait(2*time.Minute, time.Minute)
	w.wantState(id, shop.Done, "")
}

func TestAReloadEndsAWait(t *testing.T) {
	w := newWorld(t)
	w.rotate()
	w.a.set(func() { w.a.down, w.a.asks = true, time.Hour })
	id := w.submit(w.vendor.rotate())
	until := w.now().Add(time.Hour).Format("15:04:05 MST")
	w.a.setDown(false)
	w.wait(time.Minute, 10*time.Second)
	w.wantState(id, shop.Swapping, "the store is down; it asked to be left alone until "+until+", and a reload")
	w.Reconfigure(w.setup)
	w.wait(time.Minute, 10*time.Second)
	w.wantState(id, shop.Done, "")
}

func TestAVendorThatAsksForTimeAtARevocationGetsIt(t *testing.T) {
	w, old := overlapping(t)
	w.issued()
	w.vendor.set(func() { w.vendor.throttles, w.vendor.retryAfter = "revoke", 10*time.Minute })
	for range 2 { // a person's order does not cut the wait short
		_, _, err := w.Revoke(background, acme, string(old.Fingerprint()), shop.Request{Force: true}, 0)
		w.must(err)
		w.Idle()
		w.wait(4*time.Minute, 30*time.Second)
	}
	w.vendor.set(func() { want(w, "calls", w.vendor.throttled, 1); w.vendor.throttles = "" })
	w.wait(8*time.Minute, time.Minute)
	want(w, "the old key works", w.vendor.works(old), false)
}

func TestAVendorThatAsksForTimeAtItsListGetsIt(t *testing.T) {
	w, _ := overlapping(t, withLastUse)
	w.issued()
	w.vendor.set(func() { w.vendor.throttles, w.vendor.retryAfter = "list", time.Hour })
	w.check()
	w.wait(50*time.Minute, 5*time.Minute)
	w.check()
	w.vendor.set(func() { want(w, "calls", w.vendor.throttled, 1) })
}

func TestAWaitAtTheVendorsListHoldsUpASubmittedKeyForAMinuteAtMost(t *testing.T) {
	w, _ := widening(t, func(p *vendors.Profile) { p.List = &vendors.KeyList{Rights: "scopes"} })
	w.giveNewKeys(narrow)
	w.vendor.set(func() { w.vendor.throttles, w.vendor.retryAfter = "list", time.Hour })
	key := w.vendor.create(shopID)
	w.submit(key)
	w.vendor.set(func() { w.vendor.throttled = 0 })
	w.wait(50*time.Second, 10*time.Second)
	w.vendor.set(func() { want(w, "calls within the minute", w.vendor.throttled, 0); w.vendor.throttles = "" })
	w.wait(20*time.Second, 10*time.Second)
	w.wantServed(key)
}
