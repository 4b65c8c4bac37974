package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/outbound"
	"github.com/keyrelay/keyrelay/internal/proc"
	"github.com/keyrelay/keyrelay/internal/schedule"
	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/internal/testing/dbtest"
)

// A fleet is a bed with many shops, on one node on SQLite or two on PostgreSQL.
// The nodes are processes of their own.
type fleet struct {
	*bed
	shops int
	nodes []*program
	peak  float64      // of any node so far, in MiB
	due   atomic.Int64 // rotation.due events that the channel has had
}

func newFleet(t *testing.B, shops int) *fleet {
	f := &fleet{bed: newBed(t), shops: shops}
	channel := f.listen(func(_ http.ResponseWriter, r *http.Request) {
		if body, _ := io.ReadAll(r.Body); bytes.Contains(body, []byte(shop.EventRotationDue)) {
			f.due.Add(1)
		}
	})
	f.logLevel, f.extra = "info", fmt.Sprintf("channels: {ops: {url: %q}}\n", channel)
	f.rateLimit = 60 // the vendor's own, which paces the checks in the background
	f.startNodes()
	f.register()
	f.rotate()
	f.eachShop(func(ctx context.Context, admin *client.Client, name string) error {
		locations := []client.LocationSpec{{Store: "vault", Path: "shops/" + name}, {Store: "aws", Path: name}}
		_, putErr := admin.PutShop(ctx, name, client.ShopSpec{ShopID: name, Schedule: &client.Schedule{Every: "90d"}, Locations: locations})
		key := f.vendor.Create(name)
		_, rotateErr := admin.Rotate(ctx, name, client.RotateOptions{Key: key, Wait: patience})
		return errors.Join(putErr, rotateErr, admin.Confirm(ctx, name, "app", client.Ack{Fingerprint: key.Fingerprint()}))
	})
	return f
}

func (f *fleet) startNodes() {
	f.nodes = []*program{f.serve(anyPort)}
	if f.database != "" {
		f.nodes = append(f.nodes, f.serve(anyPort))
	}
}

func (f *fleet) killNodes() {
	for _, node := range f.nodes {
		f.peak = max(f.peak, node.peakMiB())
		node.kill()
	}
}

// eachShop calls do for all shops but the bed's own, eight at a time.
func (f *fleet) eachShop(do func(ctx context.Context, admin *client.Client, name string) error) {
	all, ctx := errgroup.WithContext(f.Context())
	all.SetLimit(8)
	admin := client.New(f.Addr, f.Token)
	for n := range f.shops {
		all.Go(func() error { return do(ctx, admin, fmt.Sprint("shop_", n)) })
	}
	f.must(all.Wait())
}

// age puts every shop where it would be if its schedule had just fallen due.
func (f *fleet) age() {
	db := get(dbtest.OpenAt(f.Context(), f.database, f.dataDir))(f.bed)
	defer db.Close()
	now := time.Now()
	f.eventually("the database to notice that the nodes have gone", func() bool {
		return nil == db.Rewrite(f.Context(), nil, func(s *shop.Shop) error {
			s.Key.ChangedAt, s.Calendar.From, s.WakeAt = now.Add(-90*schedule.Day), time.Time{}, now
			for _, r := range s.Rotations {
				if r.State == shop.AwaitingKey {
					r.State = shop.Cancelled
				}
			}
			return nil
		})
	})
}

// awaitQuiet waits until every event has been delivered.
func (f *fleet) awaitQuiet() {
	f.eventually("an empty queue", func() bool {
		return strings.Contains(f.raw(&client.Client{Addr: f.Addr, HTTPClient: http.DefaultClient}, "GET", "/metrics", "").body, "keyrelay_queue_depth 0")
	})
}

func BenchmarkManyShops(t *testing.B) {
	useReleaseBuild(t)
	large, small := newFleet(t, 10_000), newFleet(t, 1000)
	compare := func(measure, unit string, goal target, rounds int, take func(*fleet) float64) {
		row{measure: "10,000 shops against 1,000: " + measure, on: large.engine(), unit: unit, target: goal}.take(t, rounds,
			func() float64 { return take(large) }, func() float64 { return take(small) })
	}
	compare("listing them all", "ms", atMost(11), 9, func(f *fleet) float64 {
		times := large.shops / f.shops // so that both are measured for as long, and meet as many collections
		return millis(func() {
			for range times {
				for _, err := range client.New(f.Addr, f.Token).Shops(f.Context()) {
					f.must(err)
				}
			}
		}) / float64(times)
	})
	compare("a scheduler pass with every shop due", "s", atMost(11), 3, func(f *fleet) float64 {
		f.killNodes()
		f.age()
		f.due.Store(0)
		defer f.awaitQuiet()
		return millis(func() {
			f.startNodes()
			for told := int64(0); told < int64(f.shops); told = f.due.Load() {
				f.eventually("the next rotation to open", func() bool { return f.due.Load() > told })
			}
		}) / 1000
	})
	for _, f := range []*fleet{large, small} {
		f.eachShop(func(ctx context.Context, admin *client.Client, name string) error {
			_, err := admin.Key(ctx, name)
			return err
		})
		f.awaitQuiet()
		f.killNodes()
	}
	row{"10,000 shops against 1,000: a node's peak memory", large.engine(), "MiB", upTo(256), []float64{large.peak}, []float64{small.peak}}.report(t)
}

func BenchmarkAgentMemory(t *testing.B) {
	once(t)
	useReleaseBuild(t)
	b := newBench(t)
	var shops []string
	for n := range 1000 {
		b.addShop(fmt.Sprint("s", n), fmt.Sprint("shop_s", n))
		shops = append(shops, fmt.Sprint("--shop=s", n))
	}
	caller := outbound.Client(outbound.Transport())
	peak := func(count int) func() float64 {
		return func() float64 {
			agent := b.keyrelay(append([]string{"agent", "--name", "app", "--proxy", anyPort}, shops[:count]...)...)
			defer func() { b.must(agent.Process.Signal(proc.Terminate)); agent.exits(0) }()
			proxy := agent.says(` url=(\S+)`)
			for n := range 1000 {
				want(b.bed, "a request", b.succeeds(caller, "POST", fmt.Sprintf("%s/api/plugin/shops/shop_s%d/products/sync", proxy, n%count), ""), true)
			}
			return agent.peakMiB()
		}
	}
	row{measure: "An agent's peak memory with 100 shops, against one", unit: "MiB", target: atMost(1.5)}.take(t, 3, peak(100), peak(1))
	row{measure: "The same with 1,000 shops", unit: "MiB", target: atMost(3)}.take(t, 3, peak(1000), peak(1))
}
