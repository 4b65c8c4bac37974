package rotation_test

import (
	"context"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/rotation"
	"github.com/keyrelay/keyrelay/internal/schedule"
	"github.com/keyrelay/keyrelay/internal/seal"
	"github.com/keyrelay/keyrelay/internal/server/ledger"
	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/internal/testing/dbtest"
	"github.com/keyrelay/keyrelay/vendors"
)

const (
	acme   = "acme"
	shopID = "shop_a"
	day    = schedule.Day
)

var admin = shop.Caller{Name: "admin", Admin: true, Webhooks: true}

// failer is what the world needs of testing.T and rapid.T.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

// A world is one shop in a real ledger, with a supplied clock and fakes all round.
type world struct {
	t       failer
	db      *ledger.Ledger
	sealer  *seal.Sealer
	clock   atomic.Int64
	vendor  *vendor
	profile *vendors.Profile
	a, b    *store   // b's writes have no condition
	c       *store   // cannot be read, and is no location unless a test makes it one
	d       *store   // is the second shop's
	cluster *cluster // is no location unless a test makes it one
	spec    shop.Spec
	issue   func() (apikey.Key, error)
	issuing sync.Mutex
	calls   atomic.Int64 // to the issuer

	receiverDown atomic.Bool // of every consumer's webhook

	*rotation.Engine
	process *process
	setup   rotation.Setup

	mu      sync.Mutex
	hooks   map[string]func(*process)
	passed  []string
	pending []shop.Delivery // to consumers
	events  []shop.Event    // to the channel

	received map[apikey.Fingerprint]bool // the keys that webhooks have told of
}

func newWorld(t *testing.T) *world {
	t.Parallel()
	w := worldOn(t, dbtest.Open(t))
	t.Cleanup(func() { w.Close() })
	return w
}

func worldOn(t failer, db *ledger.Ledger) *world {
	w := &world{
		t: t, db: db, profile: vendors.Neuroon(), hooks: map[string]func(*process){}, received: map[apikey.Fingerprint]bool{},
		a: &store{versions: []string{""}}, b: &store{versions: []string{""}, blind: true}, c: &store{versions: []string{""}, writeOnly: true},
	}
	w.d = &store{versions: []string{""}}
	w.cluster = &cluster{store: store{versions: []string{""}}}
	w.vendor = newVendor(w.now)
	w.sealer, _ = seal.New(seal.NewMasterKey())
	w.issue = func() (apikey.Key, error) { return w.vendor.rotate(), nil }
	w.clock.Store(time.Date(2027, 1, 10, 12, 0, 0, 0, time.UTC).UnixNano())
	w.spec = shop.Spec{Account: shop.Account{ShopID: shopID}, Locations: locations("a", "b")}
	w.restart()
	w.put()
	return w
}

func locations(stores ...shop.StoreName) (specs []shop.LocationSpec) {
	for _, name := range stores {
		specs = append(specs, shop.LocationSpec{Address: shop.Address{Store: name, Path: "key"}})
	}
	return specs
}

func (w *world) must(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatalf("%v", err)
	}
}

func (w *world) now() time.Time { return time.Unix(0, w.clock.Load()).UTC() }

// restart kills the process, and starts another on the same ledger.
func (w *world) restart() {
	if w.Engine != nil {
		w.process.kill()
		w.Close()
	}
	p := &process{Ledger: w.db, w: w, counts: map[string]int{}}
	p.life, p.die = context.WithCancel(background)
	environment := rotation.Environment{Profile: w.profile, API: keyAPI{p}}
	w.setup = rotation.Setup{
		Vendor: p, Channels: []shop.ChannelName{"ops"},
		Environments: map[shop.EnvironmentName]rotation.Environment{shop.Production: environment, "second": environment},
		Stores: map[shop.StoreName]rotation.Store{
			"a": {Provider: provider{p, "a", w.a}}, "b": {Provider: provider{p, "b", w.b}}, "c": {Provider: provider{p, "c", w.c}},
			"d": {Provider: provider{p, "d", w.d}}, "k": {Provider: clusterProvider{provider{p, "k", &w.cluster.store}}},
		},
		Issuers:       map[shop.IssuerName]rotation.Issuer{"robot": {Timeout: 30 * time.Second, Issue: keyAPI{p}.Create}},
		HolderTimeout: 7 * day, CheckInterval: 5 * time.Minute, MinInterval: time.Hour, Reminders: []time.Duration{14 * day, 7 * day, day},
	}
	w.process, w.Engine = p, rotation.New(rotation.Options{
		Ledger: p, Sealer: w.sealer, Log: slog.New(slog.DiscardHandler), Now: w.now, Ended: func(*shop.Rotation) {}, Alone: true,
	}, w.setup)
	w.must(w.Resume(background))
	w.Idle()
}

// at runs do when a process passes a point, such as "before write a 1". The count
// starts again from now.
func (w *world) at(point string, do func(*process)) {
	w.process.mu.Lock()
	clear(w.process.counts)
	w.process.mu.Unlock()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.hooks[point], w.passed = do, nil
}

// holdAt stops a call at a point. Reached waits for that, and release lets it go on.
func (w *world) holdAt(point string) (reached, release func()) {
	there, onward := make(chan struct{}), make(chan struct{})
	w.at(point, func(*process) { close(there); <-onward })
	return func() { <-there }, func() { close(onward); w.Idle() }
}

func (w *world) pass(p *process, point string) {
	w.mu.Lock()
	do := w.hooks[point]
	delete(w.hooks, point)
	w.passed = append(w.passed, point)
	w.mu.Unlock()
	if do != nil {
		do(p)
	}
}

func (w *world) queue(outbox []shop.Delivery) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, d := range outbox {
		if d.Consumer != "" {
			w.pending = append(w.pending, d)
		} else if d.Event.Type != shop.EventKeyRotated {
			w.events = append(w.events, d.Event)
		}
	}
}

// deliver works the queue once, and returns the consumers that were told.
func (w *world) deliver() (told []shop.ConsumerName) {
	w.mu.Lock()
	pending := w.pending
	w.pending = nil
	w.mu.Unlock()
	for _, d := range pending {
		err := w.Deliver(background, d, func(shop.Webhook) error {
			return w.process.call("send", func() error {
				if w.receiverDown.Load() {
					return errReceiverDown
				}
				told, w.received[d.Event.Fingerprint] = append(told, d.Consumer), true
				return nil
			})
		})
		if err != nil {
			w.queue([]shop.Delivery{d})
		}
	}
	w.Idle()
	slices.Sort(told)
	return told
}

// wait lets time pass, and sweeps after each step of it.
func (w *world) wait(total, step time.Duration) {
	for ; total > 0; total -= step {
		w.clock.Add(int64(min(step, total)))
		w.must(w.Sweep(background))
		w.Idle()
	}
}

func (w *world) put() {
	w.t.Helper()
	_, err := w.PutShop(background, acme, w.spec)
	w.must(err)
	w.Idle()
}

// use gives the shop one location in each of some stores, and no other.
func (w *world) use(stores ...shop.StoreName) {
	w.t.Helper()
	w.spec.Locations = locations(stores...)
	w.put()
}

// send submits a key, and does not wait.
func (w *world) send(key apikey.Key, force bool) shop.RotationID {
	w.t.Helper()
	r, _, err := w.Submit(background, acme, key, shop.Request{Force: force})
	w.must(err)
	return r.ID
}

func (w *world) submit(key apikey.Key) shop.RotationID {
	w.t.Helper()
	defer w.Idle()
	return w.send(key, false)
}

// rotate makes a new key at the vendor, and submits it.
func (w *world) rotate() apikey.Key {
	key := w.vendor.rotate()
	w.submit(key)
	return key
}

func (w *world) open() shop.RotationID {
	w.t.Helper()
	r, err := w.Open(background, acme, shop.Request{})
	w.must(err)
	w.Idle()
	return r.ID
}

func (w *world) cancel(id shop.RotationID) {
	w.t.Helper()
	_, err := w.Cancel(background, id, shop.Request{By: "alice"})
	w.must(err)
}

// drop cancels a rotation with force.
func (w *world) drop(id shop.RotationID) {
	w.t.Helper()
	_, err := w.Cancel(background, id, shop.Request{By: "alice", Force: true})
	w.must(err)
}

// check runs the periodic check.
func (w *world) check() {
	w.t.Helper()
	w.clock.Add(int64(5 * time.Minute))
	ran, err := w.CheckNext(background)
	w.must(err)
	if !ran {
		w.t.Fatalf("no check was due")
	}
	w.Idle()
}

func (w *world) shop() *shop.Shop {
	w.t.Helper()
	s, err := w.db.Shop(background, acme)
	w.must(err)
	return s
}

func (w *world) history() []*shop.Rotation {
	all, err := w.db.Rotations(background, acme, 0, 1000)
	w.must(err)
	return all
}

// until waits for a rotation to reach a state, while other steps are held.
func (w *world) until(id shop.RotationID, state shop.RotationState) {
	w.t.Helper()
	w.Await(background, &shop.Rotation{ID: id, Shop: acme}, 30*time.Second, func(r *shop.Rotation) bool { return r.State == state })
	w.wantState(id, state, "")
}

func (w *world) wantState(id shop.RotationID, state shop.RotationState, says string) *shop.Rotation {
	w.t.Helper()
	r, err := w.db.Rotation(background, id)
	w.must(err)
	if text := r.Summary() + strings.Join(r.AllWarnings(), " "); r.State != state || !strings.Contains(text, says) {
		w.t.Fatalf("the rotation is %s (%s), want %s (%s)", r.State, text, state, says)
	}
	return r
}

func (w *world) wantServed(key apikey.Key) {
	w.t.Helper()
	if got, _, err := w.Key(background, acme, ""); err != nil || !got.Equal(key) {
		w.t.Fatalf("key %s is served (%v), want %s", got.Fingerprint(), err, key.Fingerprint())
	}
}

// wantEverywhere checks that key is served, is in both stores, and is not in the ledger.
func (w *world) wantEverywhere(key apikey.Key) {
	w.t.Helper()
	w.wantServed(key)
	if w.a.text() != key.Reveal() || w.b.text() != key.Reveal() {
		w.t.Fatalf("a store lacks key %s: %+v, %+v", key.Fingerprint(), w.shop().Locations[0], w.shop().Locations[1])
	}
	if slices.ContainsFunc(w.shop().Keys, func(k *shop.Key) bool { return k.Sealed != nil && !k.Spare() }) {
		w.t.Fatalf("the ledger still holds a sealed key")
	}
}

// wantOnlyAcceptedKeysGiven is the promise that no store gets a key that the
// vendor has not accepted for the shop.
func (w *world) wantOnlyAcceptedKeysGiven() {
	w.t.Helper()
	for _, key := range append(w.a.writes(), w.b.writes()...) {
		accepted := false
		w.vendor.set(func() { accepted = w.vendor.accepted[key.Fingerprint()] })
		if !accepted {
			w.t.Fatalf("a store was given key %s, which was never accepted", key.Fingerprint())
		}
	}
}

// wantEvents checks what the channel has heard since it was last asked, apart from commits.
func (w *world) wantEvents(want ...shop.EventType) []shop.Event {
	w.t.Helper()
	w.mu.Lock()
	defer w.mu.Unlock()
	events := w.events
	w.events = nil
	if !slices.EqualFunc(events, want, func(e shop.Event, kind shop.EventType) bool { return e.Type == kind }) {
		w.t.Fatalf("the channel heard %+v, want %v", events, want)
	}
	return events
}

func want[T comparable](w *world, what string, got, want T) {
	w.t.Helper()
	if got != want {
		w.t.Fatalf("%s = %v, want %v", what, got, want)
	}
}

func (w *world) wantText(text, part string) {
	w.t.Helper()
	if !strings.Contains(text, part) {
		w.t.Fatalf("%q does not say %q", text, part)
	}
}
