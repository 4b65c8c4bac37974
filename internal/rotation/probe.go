package rotation

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/shop"
)

// probeSubmittedKey gets the verdict on a rotation's key. The transaction that records an
// acceptance commits the key.
func (e *Engine) probeSubmittedKey(ctx context.Context, seen *shop.Shop, r *shop.Rotation) {
	if r.Probe.Failures == 0 {
		for _, l := range seen.Locations {
			e.spawn(e.stores.prepareReadAhead(e.life, seen, r.ID, l.Address))
		}
	}
	vendorAnswers := e.reachMeanwhile(ctx, seen, r)
	var found shop.SubmittedProbe
	k := seen.KeyOf(r.Fingerprint)
	key, err := e.Sealer.OpenKey(k.Sealed)
	if err != nil {
		found.ProbeResult, found.Unreadable = noVerdict(fmt.Errorf("the sealed key is %w", err)), true
	} else {
		found.ProbeResult = e.probeNewKey(ctx, seen, k, key, shop.Urgent)
	}
	if found.Status == shop.KeyAccepted && seen.Witness(k, e.VendorOf(seen)) != nil {
		found.ProbeResult = e.probeUntilSteady(ctx, seen, key, found.ProbeResult)
	}
	if found.Status == shop.KeyAccepted && seen.ComparesRights(r, e.VendorOf(seen)) {
		found.Compared = e.compareRights(ctx, seen, k, key)
	}
	found.Ignored = found.Status == shop.KeyUnknown && <-vendorAnswers
	if seen.WouldReplaceLaterKey(r, found.Status) {
		found.LaterKey = e.probeCurrent(ctx, seen, shop.Urgent)
	}
	if r.Force && found.Status == shop.KeyUnknown {
		// The commit seals the key that it replaces, if that is in memory. A store that is stuck is not waited for.
		briefly, cancel := context.WithTimeout(ctx, time.Second)
		_, _ = e.keys.load(briefly, seen)
		cancel()
	}
	e.record(seen.Name, func(u *shop.Update) {
		// The key is cached before the commit, so that the readers whom it wakes find it.
		if u.RecordSubmittedProbe(seen, r, found) {
			e.keys.setCurrent(seen.Name, key)
		}
	})
}

// reachMeanwhile asks, beside a repeated probe, whether the vendor answers at all.
// That tells a key that gets no verdict from an outage, in which none does.
func (e *Engine) reachMeanwhile(ctx context.Context, s *shop.Shop, r *shop.Rotation) <-chan bool {
	answers := make(chan bool, 1)
	if r.Probe.Failures == 0 || r.Stuck {
		close(answers)
		return answers
	}
	started := e.spawn(func() {
		defer close(answers)
		answers <- e.setup().Vendor.Reach(ctx, s.Account, 0) == nil
	})
	if !started {
		close(answers)
	}
	return answers
}

// probeForcedKey asks for the verdict that a forced key went without.
func (e *Engine) probeForcedKey(ctx context.Context, seen *shop.Shop) {
	result := e.probeCurrent(ctx, seen, shop.Urgent)
	e.record(seen.Name, func(u *shop.Update) { u.RecordForcedProbe(seen, result) })
}

// verifyRotation probes the key once it has been read back from everywhere, and examines the key
// that it replaced.
func (e *Engine) verifyRotation(ctx context.Context, seen *shop.Shop) {
	var previous shop.Examination
	var probes sync.WaitGroup
	k, overlap := seen.PreviousKey(), e.VendorOf(seen).KeysOverlap()
	if k != nil && overlap {
		probes.Go(func() { previous = e.examine(ctx, seen, k, shop.Urgent) })
	} else if k != nil && k.Sealed != nil {
		// The new key was expected to kill the old, so one rejection is enough.
		probes.Go(func() { previous.Probe = e.probeSealed(ctx, seen, k, shop.Urgent) })
	}
	current := e.probeCurrent(ctx, seen, shop.Urgent)
	if probes.Wait(); !overlap {
		previous.Probe.Witness = current.Status
	}
	e.record(seen.Name, func(u *shop.Update) { u.RecordVerification(seen, current, previous) })
}

// probeSealed probes a key of the keyring once.
func (e *Engine) probeSealed(ctx context.Context, s *shop.Shop, k *shop.Key, priority shop.Priority) shop.ProbeResult {
	key, err := e.Sealer.OpenKey(k.Sealed)
	if k == s.Key {
		key, err = e.keys.load(ctx, s)
	}
	if err != nil {
		return noVerdict(err)
	}
	return e.setup().Vendor.Probe(ctx, s.Account, key, priority)
}

func noVerdict(err error) shop.ProbeResult {
	return shop.ProbeResult{Status: shop.KeyUnknown, Why: err.Error()}
}

// probeCurrent probes the shop's own key. Having none to probe counts as Rejected.
func (e *Engine) probeCurrent(ctx context.Context, s *shop.Shop, priority shop.Priority) shop.ProbeResult {
	key, err := e.keys.load(ctx, s)
	switch {
	case errors.Is(err, shop.ErrNoKey), errors.Is(err, ErrKeyLost):
		return shop.ProbeResult{Status: shop.KeyRejected, Why: err.Error()}
	case err != nil:
		return noVerdict(err)
	}
	result := e.probeWithWitness(ctx, s, s.Key, key, priority)
	if result.Status == shop.KeyAccepted && !s.FromBackup() {
		e.keys.release(s.Name, s.Key.Fingerprint)
	}
	return result
}

// probeWithWitness probes a key, and asks again before it reports a refusal, since one stray 401 must not
// drop a key or wake a person. In between it probes another key of the shop, if one should work: a vendor
// that accepts that one is not refusing every key. K is the key's record, or nil.
func (e *Engine) probeWithWitness(ctx context.Context, s *shop.Shop, k *shop.Key, key apikey.Key, priority shop.Priority) shop.ProbeResult {
	result := e.setup().Vendor.Probe(ctx, s.Account, key, priority)
	knownDead := k == s.Key && s.Key.Status == shop.KeyRejected
	if result.Status != shop.KeyRejected && !result.Refused || result.OtherShop || knownDead {
		return result
	}
	pause(ctx, e.ConfirmAfter)
	priority = min(priority, shop.Background) // the step has had its paced turn
	var witness shop.KeyStatus
	if other := s.Witness(k, e.VendorOf(s)); other != nil {
		witness = e.probeSealed(ctx, s, other, priority).Status
	}
	result = e.setup().Vendor.Probe(ctx, s.Account, key, priority)
	result.Witness = witness
	return result
}

// probeNewKey probes a key that was submitted or found. Where an account has several shops, the
// vendor cannot tell their keys apart, so that is done here.
func (e *Engine) probeNewKey(ctx context.Context, s *shop.Shop, k *shop.Key, key apikey.Key, priority shop.Priority) shop.ProbeResult {
	switch sibling, err := e.siblingWith(ctx, s, key.Fingerprint()); {
	case err != nil:
		return noVerdict(err)
	case sibling != "":
		return shop.ProbeResult{Status: shop.KeyRejected, OtherShop: true, Why: "the key is that of the shop " + string(sibling)}
	}
	return e.probeWithWitness(ctx, s, k, key, priority)
}

// steadyProbes is how many more probes a new key has to pass in a row, where the old one goes on working.
const steadyProbes = 3

// probeUntilSteady keeps consumers from a key that only some of the vendor's replicas know yet.
func (e *Engine) probeUntilSteady(ctx context.Context, s *shop.Shop, key apikey.Key, accepted shop.ProbeResult) shop.ProbeResult {
	for range steadyProbes {
		if e.setup().Vendor.Probe(ctx, s.Account, key, shop.Urgent).Status == shop.KeyRejected {
			return shop.ProbeResult{Status: shop.KeyRejected, Why: "the vendor accepts the key only some of the time"}
		}
	}
	return accepted
}
