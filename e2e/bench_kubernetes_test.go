//go:build unix

package e2e

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/testing/kubetest"
)

// A clusterBed has a shop whose only location is a Secret in a real API server.
type clusterBed struct {
	*bed
	namespace *kubetest.Namespace
	url       string // of a proxy before the API server, which counts and delays the calls

	delay            atomic.Int64
	writtenAt        atomic.Pointer[time.Time] // when a write to a Secret was last answered
	others, restarts atomic.Int64              // calls that are not about a Secret, and the workloads that they patched
	firstAt, lastAt  atomic.Pointer[time.Time] // when the first of those calls began, and the last patch ended
}

func newClusterBed(t *testing.B) *clusterBed {
	b := &clusterBed{namespace: kubetest.New(t), bed: newBed(t)}
	var patched sync.Map
	kubeconfig := b.namespace.Through(func(w http.ResponseWriter, r *http.Request, api http.Handler) {
		secret := strings.Contains(r.URL.Path, "/secrets/")
		if !secret {
			b.others.Add(1)
			b.firstAt.CompareAndSwap(nil, new(time.Now()))
		}
		time.Sleep(time.Duration(b.delay.Load()))
		api.ServeHTTP(w, r)
		if secret && r.Method != "GET" {
			b.writtenAt.Store(new(time.Now()))
		} else if r.Method == "PATCH" {
			// A step that runs out of time repeats the calls that were under way.
			if _, repeat := patched.LoadOrStore(r.URL.Path, true); !repeat {
				b.lastAt.Store(new(time.Now()))
				b.restarts.Add(1)
			}
		}
	})
	b.url = matches(`server: "(.*?)"`, string(get(os.ReadFile(kubeconfig))(b.bed)))[0]
	b.logLevel, b.stores = "info", fmt.Sprintf("  cluster: {type: kubernetes, kubeconfig: %q}\n", kubeconfig)
	return b
}

func (b *clusterBed) register() {
	location := client.LocationSpec{Store: "cluster", Path: b.namespace.Name + "/app", Field: "KEY", Restart: true}
	get(b.PutShop(b.Context(), acme, client.ShopSpec{ShopID: shopID, Locations: []client.LocationSpec{location}}))(b.bed)
	b.rotate()
}

func BenchmarkKubernetesWrite(t *testing.B) {
	b := newClusterBed(t)
	b.start()
	b.register()
	b.namespace.Create("secrets", "{metadata: {name: script}}")
	bare := direct(b.url)
	for _, delay := range []time.Duration{0, outsideCall} {
		b.delay.Store(int64(delay))
		b.vendorDelay.Store(int64(delay))
		measure := fmt.Sprintf("From the commit to the Secret, against a bare update, with calls delayed by %d ms", delay.Milliseconds())
		row{measure: measure, on: b.engine(), unit: "ms", target: atMost(1.5)}.take(t, 11, func() float64 {
			timeline := b.submit(b.vendor.Rotate(shopID), patience).Timeline
			commit := slices.IndexFunc(timeline, func(e client.TimelineEntry) bool { return e.Step == "commit" })
			return b.writtenAt.Load().Sub(timeline[commit].At).Seconds() * 1000
		}, func() float64 {
			body := fmt.Sprintf(`{"metadata": {"name": "script"}, "stringData": {"KEY": %q}}`, rand.Text())
			return millis(func() {
				b.wantReply(b.raw(bare, "PUT", b.namespace.Path("secrets/script"), body, "Authorization", ""), 200, "")
			})
		})
	}
}

// restartsAll returns how long a server takes from its first look at the pods until it has restarted every
// Deployment, and its peak memory. It then replaces the pods, and counts what the idle server asks about workloads.
func restartsAll(t *testing.B, deployments int) (ms, mib, idleCalls float64) {
	b := newClusterBed(t)
	b.extra = "check_interval: 2s\n"
	node := b.serve(anyPort)
	defer node.kill()
	b.register()
	for i := range deployments {
		b.namespace.Deploy("Deployment", fmt.Sprint("web", i), `{containers: [{name: a, image: a, envFrom: [{secretRef: {name: app}}]}]}`, "")
	}
	b.firstAt.Store(nil)
	id := b.submit(b.vendor.Rotate(shopID), 0).ID
	b.eventually("the restarts", func() bool { return b.restarts.Load() == int64(deployments) })
	ms = b.lastAt.Load().Sub(*b.firstAt.Load()).Seconds() * 1000

	b.namespace.Call("DELETE", b.namespace.Path("pods"), "", "")
	b.awaitDone(id)
	before := b.others.Load()
	for range 3 {
		last := b.status().CheckedAt
		b.eventually("a check", func() bool { now := b.status().CheckedAt; return now != nil && (last == nil || now.After(*last)) })
	}
	return ms, node.peakMiB(), float64(b.others.Load() - before)
}

func BenchmarkKubernetesWorkloads(t *testing.B) {
	once(t)
	kubetest.New(t) // skips before the build
	useReleaseBuild(t)
	duration := row{measure: "Finding and restarting 1,000 Deployments, against 100", on: "SQLite", unit: "ms", target: atMost(11)}
	memory := row{measure: "The server's peak memory in that", on: "SQLite", unit: "MiB", target: atMost(11)}
	idle := row{measure: "Calls about workloads afterwards, in three checks", on: "SQLite", unit: "calls", target: upTo(0)}
	for range 7 {
		ms, mib, _ := restartsAll(t, 100)
		duration.theirs, memory.theirs = append(duration.theirs, ms), append(memory.theirs, mib)
		ms, mib, calls := restartsAll(t, 1000)
		duration.ours, memory.ours, idle.ours = append(duration.ours, ms), append(memory.ours, mib), append(idle.ours, calls)
	}
	duration.report(t)
	memory.report(t)
	idle.report(t)
}
