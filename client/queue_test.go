package client_test

import (
	"fmt"
	"net/http"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyrelay/keyrelay/client"
)

type poster = func(url, body string) (int, time.Duration)

// traffic posts numbered bodies at a steady pace, and counts the replies by status.
func traffic(post poster, requests int, pace time.Duration) map[int]int {
	var mu sync.Mutex
	var all sync.WaitGroup
	statuses := map[int]int{}
	for i := range requests {
		all.Go(func() {
			status, _ := post(syncURL, fmt.Sprintf("%04d", i))
			mu.Lock()
			defer mu.Unlock()
			statuses[status]++
		})
		time.Sleep(pace)
	}
	all.Wait()
	return statuses
}

// rotate has the key killed after a time, and its successor committed after a gap.
func (n *network) rotate(after, gap time.Duration) {
	time.AfterFunc(after, func() {
		key := n.vendor.Rotate("shop_a")
		time.Sleep(gap)
		n.commit(key)
	})
}

func TestNoRequestFailsAtAPersonsPaceNearTheVendorsLimit(t *testing.T) {
	for _, gap := range []time.Duration{time.Second, 10 * time.Second, 30 * time.Second, time.Minute, 110 * time.Second} {
		inBubble(t, func(t *testing.T, n *network, post poster) {
			n.with(func() { n.person = true })
			n.rotate(90*time.Second, gap)
			const requests = 85 * 20
			if statuses := traffic(post, requests, time.Minute/85); statuses[http.StatusOK] != requests {
				t.Errorf("with a gap of %v the replies were %v", gap, statuses)
			}
			for i := range requests {
				if times := n.vendor.Synced(fmt.Sprintf("%04d", i)); times != 1 {
					t.Fatalf("with a gap of %v, request %d was carried out %d times", gap, i, times)
				}
			}
			time.Sleep(time.Minute)
			n.with(func() {
				if o := n.outage; o == nil || o.Failed != 0 || o.Waiting != 0 || o.Held < int(gap*85/time.Minute) || (gap-time.Duration(o.DeadMS)*time.Millisecond).Abs() > time.Second {
					t.Errorf("with a gap of %v the report is %+v", gap, o)
				}
			})
		})
	}
}

func TestHowLongARequestIsHeld(t *testing.T) {
	for _, c := range []struct {
		person     bool
		hold, want time.Duration
	}{
		{false, 0, 25 * time.Second}, {true, 0, 2 * time.Minute},
		{true, 3 * time.Second, 3 * time.Second}, {false, 3 * time.Minute, 3 * time.Minute}, {true, -1, 0},
	} {
		inBubble(t, func(t *testing.T, n *network, post poster) {
			n.with(func() { n.person, n.transport.Hold = c.person, c.hold })
			key := n.vendor.Rotate("shop_a")
			if status, took := post(syncURL, ""); status != http.StatusUnauthorized || took != c.want {
				t.Errorf("%+v: got %d after %v", c, status, took)
			}
			n.commit(key)
			synctest.Wait()
			if n.outage == nil || n.outage.Failed != 1 {
				t.Errorf("%+v: the report is %+v", c, n.outage)
			}
		})
	}
}

func TestADeadKeyIsSentOnceASecondAtMostWithOrWithoutTheServer(t *testing.T) {
	for _, down := range []bool{false, true} {
		inBubble(t, func(t *testing.T, n *network, post poster) {
			post(syncURL, "first")
			n.with(func() { n.down, n.sent = down, nil })
			n.vendor.Rotate("shop_a")
			var sent int
			time.AfterFunc(20*time.Second, func() { n.with(func() { sent = len(n.sent) }) })
			traffic(post, 60, 100*time.Millisecond)
			if sent > 22 {
				t.Errorf("the dead key was sent %d times in 20 s (the server is down: %t)", sent, down)
			}
		})
	}
}

func TestHeldRequestsGoOutInTheOrderOfTheirArrival(t *testing.T) {
	inBubble(t, func(t *testing.T, n *network, post poster) {
		n.rotate(0, 3*time.Second+time.Millisecond)
		synctest.Wait()
		var atCommit int
		time.AfterFunc(3*time.Second, func() { n.with(func() { atCommit = len(n.sent) }) })
		traffic(post, 80, 70*time.Millisecond)
		if released := n.sent[atCommit:]; len(released) != 80 || !slices.IsSorted(released) {
			t.Errorf("the order was %v", released)
		}
	})
}

func TestAStray401CostsASecond(t *testing.T) {
	inBubble(t, func(t *testing.T, n *network, post poster) {
		n.with(func() { n.strays = 1 })
		if status, took := post(syncURL, ""); status != http.StatusOK || took > time.Second {
			t.Errorf("got %d after %v", status, took)
		}
	})
}

func TestARequestThatIsRefusedForItsOwnReasonsGetsIts401AndDelaysNoOther(t *testing.T) {
	inBubble(t, func(t *testing.T, _ *network, post poster) {
		var refused sync.WaitGroup
		refused.Go(func() {
			if status, took := post(syncURL, alwaysRefused); status != http.StatusUnauthorized || took > 6*time.Second {
				t.Errorf("got %d after %v", status, took)
			}
		})
		for range 8 {
			time.Sleep(1300 * time.Millisecond)
			if status, took := post(syncURL, ""); status != http.StatusOK || took != 0 {
				t.Errorf("another request got %d after %v", status, took)
			}
		}
		refused.Wait()
	})
}

func TestA429ThatNoRotationCausedIsTheCallers(t *testing.T) {
	inBubble(t, func(t *testing.T, n *network, post poster) {
		n.rotate(0, time.Second)
		synctest.Wait()
		post(syncURL, "held")
		time.Sleep(2 * time.Minute)
		if statuses := traffic(post, 110, time.Millisecond); statuses[http.StatusTooManyRequests] != 10 {
			t.Errorf("the replies were %v", statuses)
		}
	})
}

func TestTheLimitOfOneEndpointDelaysNoOther(t *testing.T) {
	inBubble(t, func(t *testing.T, n *network, post poster) {
		n.rotate(0, 5*time.Second)
		synctest.Wait()
		var all sync.WaitGroup
		all.Go(func() { traffic(post, 120, time.Millisecond) })
		time.Sleep(10 * time.Second)
		if status, took := post("https://vendor.example/api/plugin/shops/shop_a/conversions", ""); status != http.StatusOK || took != 0 {
			t.Errorf("got %d after %v", status, took)
		}
		all.Wait()
	})
}

func TestTheOutageInWords(t *testing.T) {
	for outage, want := range map[client.Outage]string{
		{DeadMS: 14_200, Held: 212}:             "The key was dead for 14 s. 212 requests were held, and none failed.",
		{DeadMS: 300, Held: 1, Failed: 1}:       "The key was dead for 300 ms. 1 request was held, and 1 failed.",
		{DeadMS: 61_000, Held: 90, Waiting: 40}: "The key was dead for 61 s. 90 requests were held, and none failed. 40 had no answer yet at the last report.",
		{DeadMS: 7_200_000, Failed: 3}:          "The key was dead for 2 h. No request was held, and 3 failed.",
		{}:                                      "No request was held, and none failed.",
	} {
		if got := outage.String(); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
