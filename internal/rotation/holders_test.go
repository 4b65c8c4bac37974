package rotation_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/server/view"
	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/vendors"
)

func (w *world) view() client.Shop { return view.Shop(w.shop(), w.now()) }

// beats lets time pass, in which an instance of the consumer "app" repeats its acknowledgement.
func (w *world) beats(by shop.Caller, instance string, key apikey.Key, total, step time.Duration) {
	for ack := (shop.Ack{Consumer: "app", Instance: instance, Fingerprint: key.Fingerprint()}); ; total -= step {
		w.must(w.tell(by, ack))
		if total <= 0 {
			return
		}
		w.wait(step, step)
	}
}

// wantHolders checks the names of the first earlier key's holders.
func (w *world) wantHolders(names ...string) {
	w.t.Helper()
	var got []string
	for _, h := range *w.view().EarlierKeys[0].Holders {
		got = append(got, strings.TrimSpace(string(h.Kind)+" "+h.Name))
	}
	want(w, "holders", fmt.Sprint(got), fmt.Sprint(names))
}

func TestAStoppedAgentsFileHoldsItsKeyThoughAnotherAgentRuns(t *testing.T) {
	w, old := overlapping(t)
	by := w.token(0)
	stopped := w.join(by, old)
	w.beats(by, "two", old, 0, 0)
	stopped.Leaving = true
	w.must(w.tell(by, stopped))
	w.wait(time.Second, time.Second)
	between := w.issued()
	w.beats(by, "two", between, 0, 0)
	w.wantState(w.history()[0].ID, shop.Done, "not confirmed by every instance")
	key := w.issued()
	w.beats(by, "two", key, 3*time.Hour, time.Hour)
	w.wantEarlier(old) // and not the key in between, which that file never had
	w.wantHolders("instance app/one")

	w.beats(by, "one", key, 2*time.Hour, time.Hour)
	w.wantEarlier()
}

func TestAnInstanceWhoseFilesEndWithItHoldsNothingOnceItHasStopped(t *testing.T) {
	w, old := overlapping(t)
	by := w.token(0)
	ack := w.join(by, old)
	ack.Leaving, ack.Ephemeral = true, true
	w.must(w.tell(by, ack))
	w.issued()
	w.wait(2*time.Hour, time.Hour)
	w.wantEarlier()
}

func TestAnInstanceThatIsCutOffHoldsItsKeyWhoeverElseRuns(t *testing.T) {
	for name, otherRunsBefore := range map[string]bool{"beside another": true, "before another starts": false} {
		t.Run(name, func(t *testing.T) {
			w, old := overlapping(t)
			by := w.token(0)
			w.join(by, old)
			if otherRunsBefore {
				w.beats(by, "two", old, 130*time.Second, 65*time.Second)
			} else {
				w.wait(130*time.Second, 130*time.Second)
			}
			w.beats(by, "two", w.issued(), 3*time.Hour, time.Hour)
			want(w, "its key works", w.vendor.works(old), true)
			w.wantHolders("instance app/one")
			w.wantState(w.history()[0].ID, shop.Done, "not confirmed by every instance")
		})
	}
}

func TestAnInstanceThatIsCutOffMayHaveFetchedTheNextKey(t *testing.T) {
	w, old := overlapping(t)
	w.join(w.token(0), old)
	fetched := w.issued() // and its acknowledgement is lost
	w.wait(10*time.Minute, 5*time.Minute)
	w.issued()
	w.issued()
	w.wait(2*time.Hour, time.Hour)
	w.wantEarlier(old, fetched)
}

func TestAHolderThatNeverReturnsIsLetGoAWeekAfterTheWarning(t *testing.T) {
	w, old := overlapping(t)
	by := w.token(0)
	w.join(by, old)
	w.wait(30*day, 30*day) // time in which its key was current does not count
	key := w.issued()
	w.beats(by, "two", key, 0, 0)
	w.wantText(w.wantEvents(shop.EventKeyHeld)[0].Message, "is let go on 2027-02-16")
	w.beats(by, "two", key, 6*day, day)
	w.beats(by, "two", key, 23*time.Hour, 23*time.Hour)
	w.wantEarlier(old)
	w.beats(by, "two", key, 3*time.Hour, time.Hour)
	w.wantEarlier()
	want(w, "records of instances", len(w.shop().Instances), 1)
}

func TestInstancesThatNeverReturnMakeRoomForNewOnesAndStillHoldTheirKey(t *testing.T) {
	w, old := overlapping(t)
	by := w.token(0)
	w.join(by, old)
	w.must(w.db.Update(background, acme, func(s *shop.Shop) error {
		for n := len(s.Instances); n < shop.MaxInstances; n++ {
			ghost := *s.Instances[0]
			ghost.Name = fmt.Sprint("pod-", n)
			s.Instances = append(s.Instances, &ghost)
		}
		return nil
	}))
	w.wait(time.Hour, time.Hour)
	w.beats(by, "new", w.issued(), 2*time.Hour, time.Hour)
	w.wantHolders("instance app/one and others")
}

func TestWithNoConsumerNothingSaysThatEveryoneHasSwitched(t *testing.T) {
	w, old := overlapping(t)
	w.issued()
	for _, text := range []string{w.history()[0].Summary(), w.wantEarlier(old)} {
		if w.wantText(text, "No consumer is registered"); strings.Contains(strings.ToLower(text), "everyone") || strings.Contains(text, "every consumer") {
			t.Errorf("too much is claimed: %s", text)
		}
	}
}

func TestAKeyThatTheVendorSeesUsedStaysUntilItHasBeenQuiet(t *testing.T) {
	w, old := overlapping(t, withLastUse)
	w.issued()
	for range 6 {
		w.wait(30*time.Minute, 10*time.Minute)
		want(w, "the unknown program's request works", w.vendor.use(old), true)
	}
	w.wait(55*time.Minute, 5*time.Minute)
	w.wantText(w.wantEarlier(old), "the vendor saw it used on 2027-01-10 15:10 UTC")
	w.wantHolders("unknown")
	w.wait(15*time.Minute, 5*time.Minute)
	w.wantEarlier()
}

func TestKeyrelaysOwnProbesNeitherCountAsAUseNorHideOne(t *testing.T) {
	w, old := overlapping(t, withLastUse)
	w.issued()
	checkFor := func(minutes int) {
		for range minutes / 10 {
			_, err := w.Check(background, acme, "")
			w.must(err)
			w.wait(10*time.Minute, 10*time.Minute)
		}
	}
	checkFor(30)
	w.vendor.use(old)
	checkFor(50)
	w.wantEarlier(old)
	checkFor(20)
	w.wantEarlier()
}

func TestAKeyWhoseUseCannotBeSeenIsNotRevoked(t *testing.T) {
	w, old := overlapping(t, withLastUse)
	w.vendor.set(func() { w.vendor.listFails = true })
	w.issued()
	w.wait(3*time.Hour, time.Hour)
	w.wantText(w.wantEarlier(old), "last use is not known")

	w.vendor.set(func() { w.vendor.listFails = false })
	w.wait(time.Hour, 10*time.Minute) // the quiet time counts from when it can be seen
	w.wantEarlier(old)
	w.wait(20*time.Minute, 10*time.Minute)
	w.wantEarlier()
}

func TestAKeyStaysWhileItsSuccessorIsRefusedACallThatItCouldMake(t *testing.T) {
	w, old := overlapping(t)
	by := w.token(0)
	ack := w.join(by, old)
	key := w.issued()
	ack.Fingerprint, ack.Refusal = key.Fingerprint(), &shop.Refusal{Call: "POST /mail", Status: 403, WorkedWith: old.Fingerprint()}
	w.must(w.tell(by, ack))
	w.beats(by, "one", key, 3*time.Hour, time.Hour) // as after a restart, which forgets the refusal
	w.wantText(w.wantEarlier(old), "POST /mail gets a 403")
	w.wantText(w.wantEvents(shop.EventKeyRefused)[0].Message, "POST /mail")
	w.wantText(w.view().Consumers[0].Error, "POST /mail")

	ack.Refusal.Status = 200
	w.must(w.tell(by, ack))
	w.beats(by, "one", key, 2*time.Hour, time.Hour)
	w.wantEarlier()
}

// twin is a second shop of the same account at the vendor.
const twin = "twin"

func (w *world) addTwin() {
	_, err := w.PutShop(background, twin, shop.Spec{Account: shop.Account{Environment: "second", ShopID: shopID}, Locations: locations("d"), Issuer: shop.VendorIssuer})
	w.must(err)
}

func (w *world) giveTwin(key apikey.Key) {
	_, _, err := w.Submit(background, twin, key, shop.Request{})
	w.must(err)
	w.Idle()
}

func TestAKeyThatAnotherShopUsesIsNotRevoked(t *testing.T) {
	w, old := overlapping(t)
	w.addTwin()
	w.giveTwin(old)
	w.issued()
	w.wait(3*time.Hour, time.Hour)
	want(w, "the other shop's key works", w.vendor.works(old), true)
	w.wantHolders("shop twin")

	w.giveTwin(w.vendor.create(shopID))
	w.wait(3*time.Hour, 30*time.Minute)
	w.wantEarlier()
}

func TestAKeyThatIsAlsoTheManagingCredentialIsNotRevoked(t *testing.T) {
	w := newWorld(t)
	pasted := w.rotate()
	w.byVendor(time.Hour, withList, func(p *vendors.Profile) { p.Create.Credential = &vendors.Credential{Value: pasted.Reveal()} })
	w.issued()
	w.wait(3*time.Hour, time.Hour)
	w.wantHolders("profile")
}

func TestARemovedLocationHoldsTheKeyThatItHadAndNoOther(t *testing.T) {
	w, old := overlapping(t)
	w.issued()
	left := w.issued()
	w.d.setDown(true)
	w.use("a", "b", "d")
	w.use("a") // b has switched twice, and d never had a key
	w.issued()
	w.wait(3*time.Hour, time.Hour)
	want(w, "the key from before works", w.vendor.works(old), false)
	w.wantEarlier(left)
	w.wantHolders("location b:key")

	w.use("a", "b")
	w.wait(2*time.Hour, time.Hour)
	w.wantEarlier()
}
