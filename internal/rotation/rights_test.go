package rotation_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/schedule"
	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/vendors"
)

const (
	narrow vendors.Rights = `["/mail","/stats"]`
	wide   vendors.Rights = `["/mail","/admin"]`
)

func withRights(p *vendors.Profile) { p.Probe.Rights = "scopes" }
func withAlso(p *vendors.Profile)   { p.Probe.Also = []string{"/mail", "/stats"} }
func withCarried(p *vendors.Profile) {
	p.Probe.Rights, p.Create.Body = "scopes", `{"scopes": {rights}}`
}

// widening returns a world whose key has narrow rights, at a vendor that now gives new keys wide ones.
func widening(t *testing.T, changes ...func(*vendors.Profile)) (*world, apikey.Key) {
	w := newWorld(t)
	w.vendor.rights = narrow
	old := w.startOverlapping(changes...)
	w.giveNewKeys(wide)
	return w, old
}

func (w *world) giveNewKeys(rights vendors.Rights) { w.vendor.set(func() { w.vendor.rights = rights }) }

func (w *world) openWith(request shop.Request) shop.RotationID {
	w.t.Helper()
	r, err := w.Open(background, acme, request)
	w.must(err)
	w.Idle()
	return r.ID
}

func (w *world) wantNoted(id shop.RotationID, says string) {
	w.t.Helper()
	r, err := w.db.Rotation(background, id)
	w.must(err)
	w.wantText(fmt.Sprint(r.Timeline), says)
}

func TestRightsThatDifferStopARotationAndNameThemselves(t *testing.T) {
	for says, change := range map[string]func(*vendors.Profile){
		"gains /admin; and loses /stats":                       withRights,
		"gets a 403 from /stats, where the old one gets a 200": withAlso,
	} {
		t.Run(says, func(t *testing.T) {
			w, old := widening(t, change)
			id := w.open()
			w.wantState(id, shop.Probing, says)
			w.restart()
			w.wait(2*day, 4*time.Hour)
			w.wantState(id, shop.Probing, "--accept-rights")
			w.wantServed(old)
			want(w, "the store has the old key", w.a.text() == old.Reveal(), true)
			w.wantText(w.wantEvents(shop.EventRotationStalled)[0].Message, says)
		})
	}
}

func TestTheSameRightsInAnotherOrderAreNoDifference(t *testing.T) {
	w, _ := widening(t, withRights, withAlso)
	w.giveNewKeys(`["/stats","/mail"]`)
	w.wantState(w.open(), shop.Done, "")
}

func TestAPersonAcceptsADifferenceForOneRotation(t *testing.T) {
	for name, c := range map[string]struct {
		request shop.Request
		withKey bool
	}{
		"accepted":              {request: shop.Request{By: "alice", AcceptRights: true}},
		"forced":                {request: shop.Request{By: "alice", Force: true}},
		"accepted with the key": {shop.Request{By: "alice", AcceptRights: true}, true},
		"forced with the key":   {shop.Request{By: "alice", Force: true}, true},
	} {
		t.Run(name, func(t *testing.T) {
			w, _ := widening(t, withRights)
			key, calls := w.vendor.create(shopID), w.calls.Load()
			id := w.submit(key)
			w.wantState(id, shop.Probing, "gains /admin")
			if c.withKey {
				_, _, err := w.Submit(background, acme, key, c.request)
				w.must(err)
				w.Idle()
			} else {
				w.openWith(c.request)
			}
			w.wantState(id, shop.Done, "accepted, although the new key gains /admin")
			w.wantNoted(id, "alice")
			w.wantEverywhere(key)
			want(w, "calls", w.calls.Load(), calls)

			w.giveNewKeys(narrow)
			w.wantState(w.open(), shop.Probing, "loses /admin")
		})
	}
}

func TestADifferenceCanBeAcceptedAhead(t *testing.T) {
	w, _ := widening(t, withRights)
	w.wantState(w.openWith(shop.Request{AcceptRights: true}), shop.Done, "gains /admin")
}

func TestAnAcceptanceCountsWhileTheKeyHasNoVerdictYet(t *testing.T) {
	w, _ := widening(t, withRights)
	key := w.vendor.create(shopID)
	w.vendor.setDown(true)
	id := w.submit(key)
	w.vendor.setDown(false)
	_, _, err := w.Submit(background, acme, key, shop.Request{By: "alice", AcceptRights: true})
	w.must(err)
	w.Idle()
	w.wantState(id, shop.Done, "gains /admin")
}

func TestADifferenceStaysNamedWhileTheVendorIsDown(t *testing.T) {
	w, _ := widening(t, withRights)
	id := w.open()
	w.vendor.setDown(true)
	w.wait(time.Minute, 10*time.Second)
	w.wantState(id, shop.Probing, "gains /admin")
}

func TestRightsThatCannotBeComparedStopARotationUntilTheyCan(t *testing.T) {
	w, old := widening(t, withRights)
	w.giveNewKeys(narrow)
	w.vendor.set(func() { w.vendor.noVerdict[old.Fingerprint()] = true })
	id := w.submit(w.vendor.create(shopID))
	w.wait(2*time.Minute, 10*time.Second)
	want(w, "it waits for a person", w.wantState(id, shop.Probing, "cannot be compared").StoppedByRights(), true)
	w.vendor.set(func() { clear(w.vendor.noVerdict) })
	w.wait(10*time.Minute, time.Minute)
	w.wantState(id, shop.Done, "")
}

func TestAScheduleMakesNoMoreKeysWhileOneWaitsForAPerson(t *testing.T) {
	w, old := widening(t, withRights)
	w.spec.Schedule = schedule.Schedule{Every: "1d"}
	w.put()
	calls := w.calls.Load()
	w.wait(4*day, 2*time.Hour)
	want(w, "calls", w.calls.Load()-calls, 1)
	w.wantServed(old)
}

func TestTheRightKeyTakesThePlaceOfOneThatWasStopped(t *testing.T) {
	w, _ := widening(t, withRights)
	stopped := w.open()
	w.giveNewKeys(narrow)
	key := w.issued()
	w.wait(4*time.Hour, 20*time.Minute)
	w.wantState(stopped, shop.Superseded, "")
	w.wantEverywhere(key)
	want(w, "keys that work", w.vendor.live(), 1)
}

func TestAKeyThatWasStoppedAndDroppedIsRevoked(t *testing.T) {
	w, old := widening(t, withRights)
	w.drop(w.open())
	w.wait(time.Hour, 10*time.Minute)
	w.wantServed(old)
	want(w, "keys that work", w.vendor.live(), 1)
}

func TestADifferenceIsOnlyAWarningOnceTheOldKeyIsDead(t *testing.T) {
	t.Run("before the rotation", func(t *testing.T) {
		w, old := widening(t, withRights)
		w.vendor.revoke(old)
		w.wantState(w.submit(w.vendor.create(shopID)), shop.Done, "gains /admin")
	})
	t.Run("while it is stopped", func(t *testing.T) {
		w, old := widening(t, withAlso)
		w.giveNewKeys(narrow)
		w.vendor.set(func() { w.vendor.made[old.Fingerprint()].rights = "" }) // so no difference is on record
		w.check()
		id := w.open()
		w.wait(time.Hour, 5*time.Minute) // its probes are now minutes apart
		w.vendor.revoke(old)
		w.check()
		w.waitWithChecks(30*time.Second, 5*time.Second)
		w.wantState(id, shop.Done, "gets a 200 from /mail")
	})
}

func TestRightsAreCarriedOverEvenFromADeadKey(t *testing.T) {
	w, _ := widening(t, withCarried, func(p *vendors.Profile) { p.Create.Credential = &vendors.Credential{Value: "secret"} })
	key := w.issued()
	w.wait(3*time.Hour, 30*time.Minute)
	w.wantEarlier() // so there is none to go back to
	w.vendor.revoke(key)
	w.waitWithChecks(time.Hour, 10*time.Minute)
	w.issued()
	want(w, "the key", w.shop().Key.Status, shop.KeyAccepted)
	want(w, "its rights", w.shop().Key.Rights, narrow)
}

func TestRightsCannotBeCarriedOverToAFirstKey(t *testing.T) {
	w := newWorld(t)
	w.byVendor(time.Hour, withCarried)
	_, err := w.Open(background, acme, shop.Request{})
	w.wantText(fmt.Sprint(err), "--key-file")
	want(w, "calls", w.calls.Load(), 0)
}

func TestPreflightWarnsOfAProfileThatCannotCompareRights(t *testing.T) {
	for name, change := range map[string]func(*vendors.Profile){
		"nothing": func(*vendors.Profile) {}, "rights": withRights, "also": withAlso,
		"same_rights": func(p *vendors.Profile) { p.Probe.SameRights = true },
	} {
		t.Run(name, func(t *testing.T) {
			w, _ := overlapping(t, func(p *vendors.Profile) { p.Probe.SameRights = false }, change)
			warnings := w.wantState(w.open(), shop.Done, "").AllWarnings()
			want(w, "it warns", strings.Contains(fmt.Sprint(warnings), "cannot compare"), name == "nothing")
		})
	}
}

func TestAListThatFailsIsNamedOnceForBothKeys(t *testing.T) {
	w, _ := widening(t, func(p *vendors.Profile) { p.List = &vendors.KeyList{Rights: "scopes"} })
	w.vendor.set(func() { w.vendor.listFails = true })
	r := w.wantState(w.submit(w.vendor.create(shopID)), shop.Probing, "cannot be compared")
	want(w, r.Summary(), strings.Count(r.Summary(), "list of keys cannot be read"), 1)
}
