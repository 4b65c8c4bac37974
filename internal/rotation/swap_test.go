package rotation_test

import (
	"errors"
	"testing"
	"time"

	"github.com/keyrelay/keyrelay/internal/rotation"
	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/internal/testing/keytest"
)

func TestAFailingStoreDelaysNeitherTheOthersNorTheNextKey(t *testing.T) {
	w := newWorld(t)
	w.a.setDown(true)
	first := w.submit(w.vendor.rotate())
	w.wantState(first, shop.Swapping, "a:key (the store is down)")
	key := w.rotate()
	w.wantState(first, shop.Superseded, "")
	w.wantServed(key)
	want(w, "b", w.b.text(), key.Reveal())
	w.wait(20*time.Minute, time.Minute)
	w.wantText(w.wantEvents(shop.EventRotationStalled)[0].Message, "a:key")
	w.a.setDown(false)
	w.wait(10*time.Second, time.Second)
	w.wantEverywhere(key)
	want(w, "writes to a", len(w.a.writes()), 1)
}

func TestALostReplyOrAStaleReadCausesNoSecondWrite(t *testing.T) {
	w := newWorld(t)
	w.rotate()
	w.a.set(func() { w.a.lose = 1 })
	w.at("after write b 1", func(*process) { w.b.set(func() { w.b.stale = 2 }) })
	key := w.vendor.rotate()
	w.wantState(w.submit(key), shop.Done, "")
	w.wantEverywhere(key)
	want(w, "writes", len(w.a.writes())+len(w.b.writes()), 4)
}

func TestAWriteThatWasHeldUpDoesNotLeaveAnOldKey(t *testing.T) {
	for _, name := range []string{"a", "b"} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			reached, release := w.holdAt("before write " + name + " 1")
			w.send(w.vendor.create(shopID), false)
			reached()
			key := w.vendor.create(shopID)
			w.until(w.send(key, false), shop.Done)
			release()
			w.wantEverywhere(key)
			if name == "a" {
				want(w, "writes where they are conditional", len(w.a.writes()), 1)
			}
		})
	}
}

func TestTheRepairOfALateWriteDoesNotRepeatAWriteThatIsUnderWay(t *testing.T) {
	w := newWorld(t)
	landed, overtaken := make(chan struct{}), make(chan struct{})
	w.at("after write b 1", func(*process) { close(landed); <-overtaken })
	w.send(w.vendor.create(shopID), false)
	<-landed
	w.at("before write b 1", func(*process) {
		close(overtaken)
		time.Sleep(200 * time.Millisecond) // the repair's chance to get ahead
	})
	key := w.vendor.create(shopID)
	w.submit(key)
	w.wantEverywhere(key)
	want(w, "writes of two keys", len(w.b.writes()), 2)
}

func TestASwapThatWasOvertakenBeforeItsReadWritesNothing(t *testing.T) {
	w := newWorld(t)
	w.a.setDown(true)
	w.submit(w.vendor.create(shopID))
	w.a.setDown(false)
	reached, release := w.holdAt("before read a 1")
	w.clock.Add(int64(2 * time.Second))
	w.must(w.Sweep(t.Context()))
	reached()
	key := w.vendor.create(shopID)
	w.until(w.send(key, false), shop.Done)
	release()
	w.wantEverywhere(key)
	want(w, "writes", len(w.a.writes()), 1)
}

func TestARotationJudgesWhatItFindsInALocation(t *testing.T) {
	for name, c := range map[string]struct {
		plant func(*world) string
		says  string // "" if it is overwritten
	}{
		"a dead key":         {func(*world) string { return keytest.New().Reveal() }, ""},
		"another live key":   {func(w *world) string { return w.vendor.create(shopID).Reveal() }, ""},
		"another shop's key": {func(w *world) string { return w.vendor.create("shop_other").Reveal() }, "another shop's"},
		"someone's data":     {func(*world) string { return "hunter2" }, "overwrite: true"},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			key := w.vendor.rotate()
			planted := c.plant(w)
			w.at("before write a 1", func(*process) { w.a.put(planted) })
			if id := w.submit(key); c.says == "" {
				w.wantEverywhere(key)
			} else {
				w.wantState(id, shop.Swapping, c.says)
				w.wait(3*time.Minute, 10*time.Second)
				want(w, "a", w.a.text(), planted)
				w.wantEvents(shop.EventStoreDrifted)
			}
		})
	}
}

func TestOverwriteReplacesAPlaceholder(t *testing.T) {
	w := newWorld(t)
	w.a.put("CHANGEME")
	key := w.rotate()
	w.spec.Locations[0].Overwrite = true
	w.put()
	w.wantEverywhere(key)
}

func TestNewLocationsGetTheKeyFromTheOnesThatTheyReplace(t *testing.T) {
	w := newWorld(t)
	w.spec.Locations = locations("a")
	w.put()
	key := w.rotate()
	w.restart()

	w.a.setDown(true)
	w.spec.Locations = locations("b", "c")
	if _, err := w.PutShop(t.Context(), acme, w.spec); !errors.Is(err, rotation.ErrKeyUnavailable) {
		t.Fatalf("dropping the only location while it is down gave %v", err)
	}
	w.a.setDown(false)
	w.put()
	w.wantEverywhere(key)
	w.check()
	want(w, "a store that cannot be read", w.shop().Locations[1].State, shop.LocationWritten)
	want(w, "writes to it", len(w.c.writes()), 1)

	w.spec.Locations = locations("c")
	_, err := w.PutShop(t.Context(), acme, w.spec)
	w.wantText(err.Error(), "none can be read back")
}
