package rotation_test

import (
	"flag"
	"os"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/keyrelay/keyrelay/internal/dbtest"
	"github.com/keyrelay/keyrelay/internal/keytest"
	"github.com/keyrelay/keyrelay/internal/rotation"
)

// TestMain seeds the property test. Flags on the command line still win.
func TestMain(m *testing.M) {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": "40", "rapid.nofailfile": "true"} {
		_ = flag.Set(name, value)
	}
	os.Exit(m.Run())
}

func TestAnyHistoryEndsWithTheLastKeyEverywhere(t *testing.T) {
	t.Parallel()
	db := dbtest.Open(t)
	rapid.Check(t, func(t *rapid.T) {
		w := worldOn(t, db)
		defer func() {
			_ = db.Update(background, shop, func(s *rotation.Shop) error { s.Deleted = true; return nil })
			w.Close()
		}()
		last, generation := w.rotate(), rotation.Generation(1)
		old := []string{""}
		either := func(t *rapid.T) *store { return []*store{w.a, w.b}[rapid.IntRange(0, 1).Draw(t, "store")] }
		// Submissions do not wait, so that their steps overlap with what comes next.
		t.Repeat(map[string]func(*rapid.T){
			"rotate": func(*rapid.T) {
				old, last = append(old, last.Reveal()), w.vendor.rotate()
				w.send(last, false)
			},
			"create": func(*rapid.T) {
				last = w.vendor.create(shopID)
				w.send(last, false)
			},
			"wrong key":      func(*rapid.T) { w.send(keytest.New(), false) },
			"another's key":  func(*rapid.T) { w.send(w.vendor.create("shop_other"), false) },
			"same key":       func(*rapid.T) { w.send(last, false) },
			"outside writer": func(t *rapid.T) { either(t).put(old[rapid.IntRange(0, len(old)-1).Draw(t, "dead key")]) },
			"lost reply":     func(t *rapid.T) { s := either(t); s.set(func() { s.lose++ }) },
			"store outage":   func(t *rapid.T) { either(t).setDown(rapid.Bool().Draw(t, "down")) },
			"vendor outage":  func(t *rapid.T) { w.vendor.setDown(rapid.Bool().Draw(t, "down")) },
			"restart":        func(*rapid.T) { w.restart() },
			"time":           func(*rapid.T) { w.wait(10*time.Second, 5*time.Second) },
			"check":          func(*rapid.T) { w.check() },
			"": func(t *rapid.T) {
				w.wantOnlyAcceptedKeysGiven()
				head, err := db.Head(background, shop)
				if err != nil || head.Generation < generation {
					t.Fatalf("generation %d follows %d (%v)", head.Generation, generation, err)
				}
				generation = head.Generation
			},
		})

		w.vendor.setDown(false)
		w.a.setDown(false)
		w.b.setDown(false)
		w.wait(3*time.Minute, time.Minute)
		w.check()
		w.wantEverywhere(last)
		w.wantOnlyAcceptedKeysGiven()
		for _, r := range w.history() {
			if r.State.Open() {
				t.Fatalf("a rotation is still %s: %s", r.State, r.Summary())
			}
		}
	})
}
