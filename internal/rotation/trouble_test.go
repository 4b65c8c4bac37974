package rotation_test

import (
	"crypto/rand"
	"errors"
	"testing"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/schedule"
	"github.com/keyrelay/keyrelay/internal/server/access"
	"github.com/keyrelay/keyrelay/internal/shop"
)

// token stores a consumer's token, which does not expire if life is zero.
func (w *world) token(life time.Duration) shop.Caller {
	w.t.Helper()
	by := shop.Caller{Name: shop.Principal("t-" + rand.Text()[:8])}
	if life > 0 {
		by.ExpiresAt = w.now().Add(life)
	}
	token := &access.Token{Principal: access.Principal{Name: string(by.Name), ExpiresAt: by.ExpiresAt}, CreatedAt: w.now()}
	w.must(w.db.CreateToken(background, token, access.TokenHash(rand.Text())))
	return by
}

func (w *world) revoke(by shop.Caller) { w.must(w.db.RevokeToken(background, string(by.Name))) }

// join registers the consumer "app", and acknowledges a key as its instance "one".
func (w *world) join(by shop.Caller, key apikey.Key) shop.Ack {
	w.t.Helper()
	_, _, err := w.PutConsumer(background, acme, by, "app", "", "")
	w.must(err)
	ack := shop.Ack{Consumer: "app", Instance: "one", Fingerprint: key.Fingerprint()}
	w.must(w.tell(by, ack))
	return ack
}

func (w *world) standing(name shop.ConsumerName) *shop.Receipt {
	s := w.shop()
	return s.Standing(s.Consumer(name), w.now())
}

func TestAConsumerThatCannotBeVouchedForIsNamedBeforeAndAfterTheClick(t *testing.T) {
	for name, c := range map[string]struct {
		befall func(*world, shop.Caller, shop.Ack)
		kind   shop.TroubleKind
		says   string
	}{
		"silent":  {func(*world, shop.Caller, shop.Ack) {}, shop.Silent, "fell silent on 2027-01-10 12:00 UTC"},
		"expired": {func(w *world, _ shop.Caller, _ shop.Ack) { w.wait(30*day, 30*day) }, shop.TokenDead, "expired on 2027-02-09"},
		"revoked": {func(w *world, by shop.Caller, _ shop.Ack) { w.revoke(by) }, shop.TokenDead, "was revoked"},
		"left with a problem": {func(w *world, by shop.Caller, ack shop.Ack) {
			ack.Problem, ack.Leaving = "the disk is full", true
			w.must(w.tell(by, ack))
		}, shop.CannotSwitch, "the disk is full"},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			by := w.token(30 * day)
			c.befall(w, by, w.join(by, w.rotate()))
			w.wait(2*time.Minute, time.Minute)
			want(w, "trouble", w.standing("app").Trouble.Kind, c.kind)
			id := w.open()
			w.wantState(id, shop.AwaitingKey, c.says)
			key := w.rotate()
			w.wantState(id, shop.Done, c.says)
			r := w.wantState(id, shop.Done, "not confirmed by consumer app")
			want(w, "warnings", len(r.AllWarnings()), 1)

			if c.kind == shop.TokenDead {
				by = w.token(0)
			}
			w.join(by, key)
			want(w, "warnings once it is back", len(w.wantState(id, shop.Done, "every consumer").AllWarnings()), 0)
		})
	}
}

func TestAConsumerThatStoppedCleanlyIsNoTroubleAndIsNotCountedAsSwitched(t *testing.T) {
	w := newWorld(t)
	by := w.token(0)
	ack := w.join(by, w.rotate())
	ack.Leaving = true
	w.must(w.tell(by, ack))
	key := w.vendor.rotate()
	r := w.wantState(w.submit(key), shop.Done, "awaits the next start of consumer app")
	want(w, "warnings", len(r.AllWarnings()), 0)

	w.wait(day, day)
	ack.Fingerprint = key.Fingerprint()
	w.must(w.tell(by, ack))
	want(w, "time to confirm", w.wantState(r.ID, shop.Done, "every consumer").TimeToConfirm(), 0)
}

func TestAnInstanceWithAProblemIsNeverConfirmed(t *testing.T) {
	w := newWorld(t)
	by := w.token(0)
	ack := w.join(by, w.rotate())
	key := w.vendor.rotate()
	id := w.submit(key)
	for _, ack.Fingerprint = range []apikey.Fingerprint{ack.Fingerprint, "", key.Fingerprint()} {
		ack.Problem = "cannot write " + key.Reveal()
		w.must(w.tell(by, ack))
		w.wantState(id, shop.Notifying, "instance one cannot take a key: cannot write "+apikey.Mask)
	}
	ack.Problem = ""
	w.must(w.tell(by, ack))
	w.wantState(id, shop.Done, "every consumer")
}

func TestATokenThatWillNotLastUntilTheNextRotationIsWarnedOf(t *testing.T) {
	w := scheduled(t, schedule.Schedule{Every: "30d"}, "")
	key, _, _ := w.Key(background, acme, "")
	ack := w.join(w.token(31*day), key)
	want(w, "a warning of a token that lasts", w.standing("app").Expiry, "")
	w.must(w.DeleteConsumer(background, acme, admin, "app"))

	by := w.token(29 * day)
	w.join(by, key)
	ack.Leaving = true
	w.must(w.tell(by, ack))
	w.wantText(w.standing("app").Expiry, "expires on 2027-02-08 12:00 UTC, before the next rotation")
	w.wait(16*day, day)
	w.wantText(w.wantEvents(shop.EventRotationDue)[0].Message, "consumer app might not get the new key")
}

func TestAWebhooksConsumerDoesNotDependOnTheTokenThatRegisteredIt(t *testing.T) {
	w := newWorld(t)
	by := w.token(time.Hour)
	by.Admin, by.Webhooks = true, true
	_, _, err := w.PutConsumer(background, acme, by, "app", "https://app.example/hook", "")
	w.must(err)
	want(w, "a warning", w.standing("app").Expiry, "")
	w.revoke(by)
	want(w, "trouble", w.standing("app").Trouble, shop.Trouble{})
}

func TestANamePassesOnOnlyOnceItsOwnerHasLapsed(t *testing.T) {
	oidc := func(w *world) shop.Caller {
		return shop.Caller{Name: "https://issuer.example job", ExpiresAt: w.now().Add(time.Hour)}
	}
	for name, owner := range map[string]func(*world) shop.Caller{"stored": func(w *world) shop.Caller { return w.token(time.Hour) }, "oidc": oidc} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			first, second := owner(w), w.token(0)
			ack := w.join(first, w.rotate())
			w.wait(time.Hour-time.Second, time.Hour)
			want(w, "refused while the token works", errors.Is(w.tell(second, ack), shop.ErrNotOwner), true)
			w.wait(time.Second, time.Second)
			w.consumer("app", "", "b") // an admin's change takes nothing over
			w.must(w.tell(second, ack))
			want(w, "the first, once it has passed", errors.Is(w.tell(first, ack), shop.ErrNotOwner), true)
		})
	}
}

func TestARunningInstanceKeepsItsNameThoughItsFirstOIDCTokenHasExpired(t *testing.T) {
	w := newWorld(t)
	pod := shop.Caller{Name: "oidc:pod", ExpiresAt: w.now().Add(time.Minute)}
	ack := w.join(pod, w.rotate())
	for range 5 {
		w.wait(time.Minute, time.Minute)
		w.must(w.tell(pod, ack))
	}
	want(w, "refused", errors.Is(w.tell(w.token(0), ack), shop.ErrNotOwner), true)
}

func TestAnInstanceThatLeavesWithAProblemIsNamedThoughAnotherRuns(t *testing.T) {
	w := newWorld(t)
	by := w.token(0)
	one := w.join(by, w.rotate())
	two := one
	two.Instance, two.Problem = "two", "the disk is full"
	w.must(w.tell(by, two))
	key := w.vendor.rotate()
	id := w.submit(key)
	one.Fingerprint, two.Leaving = key.Fingerprint(), true
	w.must(w.tell(by, one))
	w.must(w.tell(by, two))
	w.wantState(id, shop.Done, "instance two stopped without the key: the disk is full")
}
