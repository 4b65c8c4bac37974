//go:build unix

package e2e

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/jackc/pgx/v5"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/server"
)

// twoNodes starts two nodes at once on an empty database.
func twoNodes(b *bed) (one, two *client.Client) {
	var nodes [2]*client.Client
	var starting sync.WaitGroup
	for i := range nodes {
		c, options := b.config()
		starting.Go(func() {
			node, err := server.Start(b.Context(), c, options)
			if err != nil {
				b.Error(err)
				return
			}
			b.Cleanup(node.Close)
			nodes[i] = b.clientOf(node.URL, b.env["KEYRELAY_ADMIN_TOKEN"])
		})
	}
	starting.Wait()
	if b.Failed() {
		b.FailNow()
	}
	b.Client = nodes[0]
	return nodes[0], nodes[1]
}

func TestWhatHappensOnOneNodeHoldsOnTheOther(t *testing.T) {
	onPostgres(t)
	b := newBed(t)
	var calls atomic.Int64
	b.extra = fmt.Sprintf("issuers: {robot: {url: %q}}\n", b.listen(func(w http.ResponseWriter, _ *http.Request) {
		calls.Add(1)
		fmt.Fprint(w, keyBody(b.vendor.Rotate(shopID).Reveal()))
	}))
	_, two := twoNodes(b)
	get(b.PutShop(b.Context(), acme, client.ShopSpec{ShopID: shopID, Locations: threeStores, Issuer: "robot", Schedule: &client.Schedule{Every: "1d"}}))(b)
	b.rotate()
	app := b.clientOf(two.Addr, b.as("app", client.RoleConsumer, acme).Token)
	woken, key := b.waiter(app), b.rotate()
	want(b, "the other node's waiter", get(woken())(b).Fingerprint, key.Fingerprint())
	b.must(b.RevokeToken(b.Context(), "app"))
	b.wantReply(b.raw(app, "GET", "/v1/shops/acme/key", ""), 401, "")

	b.skew.Store(int64(25 * time.Hour))
	b.eventually("the scheduled rotation", func() bool { s := b.status(); return s.Generation == 3 && len(s.OpenRotations) == 0 })
	want(b, "calls to the issuer", calls.Load(), 1)
	want(b, "the shared audit trail", get(two.VerifyAudit(b.Context()))(b).Intact, true)
}

// TestKeyReadsAndRotationsAreLinearizable treats the key as a register. A rotation
// writes it at some time between its submission and the sight of its commit.
func TestKeyReadsAndRotationsAreLinearizable(t *testing.T) {
	b := newBed(t)
	var nodes [2]*client.Client
	if b.database == "" {
		nodes[0] = b.start()
		nodes[1] = nodes[0]
	} else {
		nodes[0], nodes[1] = twoNodes(b)
	}
	b.register()
	first := b.rotate()

	var mu sync.Mutex
	var history []porcupine.Operation
	record := func(write bool, do func() apikey.Fingerprint) {
		start := time.Now().UnixNano()
		key := do()
		end := time.Now().UnixNano()
		mu.Lock()
		defer mu.Unlock()
		history = append(history, porcupine.Operation{Input: write, Output: key, Call: start, Return: end})
	}
	var stop atomic.Bool
	var readers sync.WaitGroup
	for i := range 8 {
		readers.Go(func() {
			var known apikey.Fingerprint // stays empty for the readers that do not wait
			for ; !stop.Load(); time.Sleep(time.Millisecond) {
				record(false, func() apikey.Fingerprint {
					credential, err := nodes[i%2].AwaitKey(t.Context(), acme, known, 50*time.Millisecond)
					if err != nil {
						t.Error(err)
					}
					if credential == nil {
						return known
					}
					if i >= 4 {
						known = credential.Key.Fingerprint()
					}
					return credential.Key.Fingerprint()
				})
			}
		})
	}
	for i := range 20 {
		record(true, func() apikey.Fingerprint {
			r, err := nodes[i%2].Rotate(t.Context(), acme, client.RotateOptions{Key: b.vendor.Rotate(shopID)})
			for err == nil && r.State == client.Probing {
				r, err = nodes[i%2].AwaitRotation(t.Context(), r.ID, len(r.Timeline), patience)
			}
			if err != nil {
				t.Error(err)
				return ""
			}
			return r.Fingerprint
		})
	}
	stop.Store(true)
	readers.Wait()
	register := porcupine.Model{
		Init: func() any { return first.Fingerprint() },
		Step: func(state, write, key any) (bool, any) { return write.(bool) || key == state, key },
	}
	want(b, "the history", porcupine.CheckOperationsTimeout(register, history, patience), porcupine.Ok)
}

func TestAPausedNodeLeavesNoOldKeyBehind(t *testing.T) {
	onPostgres(t)
	b := newBed(t)
	paused := b.serve(anyPort)
	b.register()
	b.rotate()
	arrived, onward := make(chan bool, 3), make(chan bool)
	hold := func() { arrived <- true; <-onward }
	b.vault.Before("update", hold)
	b.aws.Before("UpdateSecretVersionStage", hold)
	b.azure.Before("setSecret", hold)
	b.submit(b.vendor.Rotate(shopID), 0)
	b.eventually("three writes", func() bool { return len(arrived) == 3 })
	b.must(paused.Process.Signal(syscall.SIGSTOP))

	b.start()
	key := b.rotate()
	close(onward)
	b.eventually("the old key to land in Azure", func() bool { return !b.storesHold(key) })
	b.must(paused.Process.Signal(syscall.SIGCONT))
	b.eventually("the repair", func() bool {
		b.wantText(b.vault.Get("shops/acme")+b.aws.Get("shops/acme"), key.Reveal()+`"}`+key.Reveal())
		return b.storesHold(key)
	})
}

func TestAKilledNodesWorkIsFinishedByAnother(t *testing.T) {
	onPostgres(t)
	b := newBed(t)
	survivor := b.start()
	doomed := b.serve(anyPort)
	b.register()
	arrived := make(chan bool, 1)
	b.vault.Before("create", func() { arrived <- true; <-doomed.exited; panic(http.ErrAbortHandler) })
	key := b.vendor.Rotate(shopID)
	id := b.submit(key, 0).ID
	<-arrived
	doomed.kill()
	b.Client = survivor
	b.skew.Store(int64(25 * time.Second)) // the lease runs out by the survivor's clock
	b.awaitDone(id)
	b.wantEverywhere(key)
}

func TestANodeStartsWhileAnotherHasADeliveryLocked(t *testing.T) {
	onPostgres(t)
	b := newBed(t)
	app := b.hook()
	app.status.Store(0) // it never answers, so the job stays running
	b.start()
	b.register()
	get(b.PutConsumer(b.Context(), acme, "app", client.ConsumerSpec{WebhookURL: app.url}))(b)
	b.submit(b.vendor.Rotate(shopID), 0)
	b.eventually("the delivery", func() bool { return len(app.with("key.rotated")) > 0 })

	other := get(pgx.Connect(b.Context(), b.database))(b)
	defer other.Close(b.Context())
	get(other.Exec(b.Context(), `BEGIN; SELECT FROM river_job FOR UPDATE`))(b)
	b.must(b.tryStart())
}

// A cable stands between the nodes and the database, and can be cut.
type cable struct {
	mu    sync.Mutex
	cut   bool
	conns []net.Conn
}

func (b *bed) cable() *cable {
	c, database := &cable{}, get(url.Parse(b.database))(b)
	listener, to := get(new(net.ListenConfig).Listen(b.Context(), "tcp", anyPort))(b), database.Host
	direct := b.database
	b.Cleanup(func() { _ = listener.Close(); c.set(true); b.database = direct })
	database.Host = listener.Addr().String()
	b.database = database.String()
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			far, err := new(net.Dialer).DialContext(b.Context(), "tcp", to)
			if err != nil {
				_ = near.Close()
				continue
			}
			go func() { _, _ = io.Copy(near, far); _ = near.Close() }()
			go func() { _, _ = io.Copy(far, near); _ = far.Close() }()
			c.mu.Lock()
			c.conns = append(c.conns, near)
			if c.cut {
				_ = near.Close()
			}
			c.mu.Unlock()
		}
	}()
	return c
}

func (c *cable) set(cut bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.cut = cut
	if cut {
		for _, conn := range c.conns {
			_ = conn.Close()
		}
	}
}

func TestANodeRidesOutTheDatabasesAbsenceAndMissesNothing(t *testing.T) {
	onPostgres(t)
	b := newBed(t)
	connected := b.start()
	cable := b.cable()
	cutOff := b.start()
	b.register()
	b.rotate()
	woken := b.waiter(b.as("app", client.RoleConsumer, acme))

	cable.set(true)
	key := b.vendor.Rotate(shopID)
	b.wantReply(b.raw(cutOff, "POST", rotations, keyBody(key.Reveal())), 503, "NOT saved. Keep the key")
	b.wantReply(b.raw(cutOff, "GET", "/readyz", ""), 503, "")
	b.Client = connected
	b.submit(key, patience)
	b.wantReply(b.raw(cutOff, "GET", "/v1/shops/acme/key", ""), 503, "") // and not the old key

	cable.set(false)
	want(b, "the waiter that missed the notification", get(woken())(b).Fingerprint, key.Fingerprint())
	b.Client = cutOff
	b.eventually("readiness", func() bool { return b.raw(cutOff, "GET", "/readyz", "").StatusCode == 200 })
	b.rotate()
}
