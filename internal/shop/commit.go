package shop

import (
	"cmp"
	"slices"
	"time"
)

// commit makes a rotation's key the current one. The transaction that it is part
// of is the atomic swap: from then on, no read returns an older key.
func (u *Update) commit(r *Rotation, result ProbeResult) {
	old, k := u.Key, u.KeyOf(r.Fingerprint)
	if result.Status == KeyAccepted {
		u.note(r, EntryProbe, "accepted by the vendor for %s", u.ShopID)
	} else {
		r.Forced = true
		r.warn("forced without the vendor's verdict: " + result.Why)
		u.note(r, EntryProbe, "no verdict, overridden by force: %s", result.Why)
		k.Next.retry(u.now, urgentBackOff, probeWait(result.RetryAfter))
	}
	if u.FromBackup() {
		u.RestoredAt = u.now
	}
	r.Outages = old.Outages
	k.moveTo(Current)
	k.Generation, k.Rotation, k.ChangedAt = old.Generation+1, r.ID, u.now
	k.Status, k.Worked, k.ID = result.Status, k.Worked || result.Status == KeyAccepted, cmp.Or(result.ID, k.ID)
	k.whileCurrent = whileCurrent{ExpiresAt: result.ExpiresAt, Rights: result.Rights}
	u.Key = k
	for _, other := range u.Rotations {
		if other.State == AwaitingKey || other.State.distributing() {
			r.Leaked = r.Leaked || other.Leaked
			u.end(other, Superseded, "the key of rotation "+string(r.ID)+" took over")
		}
	}
	if r.Trigger == ByFallback && old.Worked {
		u.raise(EventKeyRestored, r, "%s", sentences(old.String()+" has died: "+old.RejectedWhy,
			"an earlier key still works, and is current again as "+k.String(), "find out why, and then rotate"))
	}
	if old != k && old.Status != KeyNone {
		r.Leaked = r.Leaked || old.Leaked
		u.retire(old)
	}
	u.forgetCallsThatKilledNothing()
	u.Calendar.Preflight, u.Calendar.Problem = Attempt{}, ""
	u.distribute(r)
	u.note(r, EntryCommit, "generation %d is current", r.Generation)
	u.Events = append(u.Events, u.rotated(r))
}

// retire keeps the key that a commit has replaced, until the vendor shows that it is dead.
func (u *Update) retire(old *Key) {
	if u.pendingRotationOf(old.Fingerprint) != nil {
		old.moveTo(Pending)
		return
	}
	u.makeSpare(old, "")
	switch {
	case u.vendor().KeysOverlap():
	case old.Status == KeyRejected:
		u.markDead(old)
	default:
		old.Status = KeyUnknown // the new key is expected to have killed it
	}
	if old.Spare() && !old.Leaked {
		old.Next.At = u.now.Add(time.Minute) // unless a location is slow, the rotation examines it before then
	}
}

// reinstate is commit for a submitted key that is the current one, which seemed
// dead and works after all. The key keeps its generation and its age.
func (u *Update) reinstate(r *Rotation) {
	u.note(r, EntryProbe, "accepted by the vendor for %s", u.ShopID)
	r.warn("this is the key that the shop already had, and it works again; nothing was rotated")
	if earlier := u.CurrentRotation(); earlier.State.Open() {
		u.end(earlier, Superseded, "rotation "+string(r.ID)+" took its key over")
	}
	u.Key.Rotation = r.ID
	u.markKeyAccepted()
	u.distribute(r)
}

// distribute makes r the rotation that brings the current key to every location.
func (u *Update) distribute(r *Rotation) {
	for _, l := range u.Locations {
		u.requireWrite(l)
	}
	r.moveTo(Swapping)
	r.Generation = u.Key.Generation
	r.Problem, r.ConsumerWarnings, r.Call, r.Probe = "", nil, nil, Attempt{}
}

// newestEarlierKey returns the newest earlier key that worked when a verdict on it was last believed, or
// nil. It passes over leaked keys, which are never used again.
func (s *Shop) newestEarlierKey(unlessDoubted bool) (newest *Key) {
	for _, k := range s.Keys {
		usable := k.State == Earlier && k.Status == KeyAccepted && k.Sealed != nil && !k.Leaked
		if usable && (!unlessDoubted || k.DoubtedAt.IsZero()) && (newest == nil || k.Generation > newest.Generation) {
			newest = k
		}
	}
	return newest
}

// mayGoBack reports whether an earlier key may be about to take the place of a dead one.
func (s *Shop) mayGoBack() bool {
	return slices.ContainsFunc(s.Keys, func(k *Key) bool {
		return k.State == Earlier && k.Sealed != nil && !k.Leaked && k.ExaminedAt.IsZero() && k.Next.Failures == 0
	})
}

// goBack submits an earlier key in place of a current one that has died. It waits until the earlier keys have been
// probed, and until a check has looked in the stores, where someone may have put a successor.
func (u *Update) goBack() {
	if u.Key.Status != KeyRejected || !u.Key.Searched && u.Key.Worked || u.keyOnItsWay() != nil || u.mayGoBack() {
		return
	}
	if k := u.newestEarlierKey(true); k != nil {
		u.saveKey(SealedKey{k.Fingerprint, k.Sealed}, ByFallback, Request{By: System, Reason: "the current key was rejected"})
	}
}
