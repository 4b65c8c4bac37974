package rotation_test

import (
	"testing"
	"time"

	"github.com/keyrelay/keyrelay/internal/shop"
)

// expireIn makes the store's next version one that vanishes.
func (w *world) expireIn(s *store, renewal time.Duration) {
	s.set(func() { s.renewAt = map[int]time.Time{len(s.versions): w.now().Add(renewal)} })
}

func TestAVersionThatExpiresIsRenewedOnceWithoutACheck(t *testing.T) {
	w := newWorld(t)
	w.expireIn(w.a, time.Minute)
	key := w.rotate()
	w.wait(50*time.Second, 10*time.Second)
	want(w, "writes before it is due", len(w.a.writes()), 1)
	w.wait(50*time.Second, 10*time.Second)
	want(w, "writes", len(w.a.writes()), 2)
	want(w, "sealed, though another location keeps it", w.shop().Key.Sealed != nil, false)
	w.wantEverywhere(key)
	w.wantEvents()
}

func TestARenewalThatFailsIsShownAndTriedAgain(t *testing.T) {
	w := newWorld(t)
	w.expireIn(w.a, time.Minute)
	w.rotate()
	w.at("before write a 1", func(*process) { w.a.setDown(true) })
	w.at("after write a 1", func(*process) { w.a.setDown(false) })
	w.wait(time.Minute, time.Minute)
	w.wantText(w.shop().Locations[0].Warning, "could not be renewed: the store is down")
	w.wait(time.Minute, time.Minute)
	want(w, "writes", len(w.a.writes()), 2)
	want(w, "warning", w.shop().Locations[0].Warning, "")
}

func TestAKeyOutlivesLocationsThatAllDeleteIt(t *testing.T) {
	w := newWorld(t)
	w.expireIn(w.a, time.Hour)
	w.expireIn(w.b, time.Hour)
	key := w.rotate()
	for _, s := range []*store{w.a, w.b} {
		s.set(func() { s.versions[len(s.versions)-1] = "" })
	}
	w.restart()
	w.wantServed(key)
}

func TestACoveredWriteIsReportedThoughTheKeyReadsBack(t *testing.T) {
	w := newWorld(t)
	w.a.set(func() { w.a.covers = true })
	w.wantEverywhere(w.rotate())
	w.wantText(w.wantEvents(shop.EventStoreDrifted)[0].Message, "a:key: our write may have covered another writer's")
}

func TestARenewalThatMeetsAnotherWriterDecidesAnew(t *testing.T) {
	w := newWorld(t)
	w.expireIn(w.a, time.Minute)
	key := w.rotate()
	w.at("before write a 1", func(*process) { w.a.put("") })
	w.wait(time.Minute, time.Minute)
	w.wantEverywhere(key)
}
