package shop

import (
	"cmp"
	"fmt"
	"time"

	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/providers"
)

// This file takes a spare key to its end:
//
//  1. It stays while it has holders, and then for the profile's "after". Whenever someone
//     holds it again, that wait starts anew. A leaked key waits for nobody.
//  2. It is examined at every check interval, and once more when the wait is over.
//  3. It is revoked, if the profile has the call and the key's id is known. Otherwise the channels are told.
//  4. Only the vendor's rejection ends its record.

const (
	// maxSpare is how many spare keys a shop may have before its issuer is no longer called.
	maxSpare = 100
	// longestQuietWait is how long a key may wait for others before the channels hear of that.
	longestQuietWait = 24 * time.Hour
	// leakGrace is how long a leaked key is left to holders that are in the middle of switching.
	leakGrace = 3 * time.Second
	// failuresBeforeReport is how often a key's step may fail in a row before the channels hear of that.
	failuresBeforeReport = 4
)

func (u *Update) advanceSpareKeys() {
	for _, k := range u.SpareKeys() {
		if k.MayWork() {
			u.planRevocation(k)
			u.reportSpareKey(k)
		}
		if k.State == Revoking {
			u.lease(&k.Next, Step{Kind: RevokeKey, Key: k})
		} else if !u.waitUntil(later(u.nextExamination(k), k.Next.At)) {
			u.lease(&k.Next, Step{Kind: ExamineKey, Key: k})
		}
	}
}

func (u *Update) nextExamination(k *Key) time.Time {
	next := k.ExaminedAt.Add(u.settings.CheckInterval)
	if k.Leaked {
		// Someone is waiting to hear that it is dead. The waits double.
		next = k.ExaminedAt.Add(min(max(k.ExaminedAt.Sub(k.SpareAt), time.Second), u.settings.CheckInterval))
	}
	if k.RevokeAt.After(k.ExaminedAt) && k.RevokeAt.Before(next) {
		return k.RevokeAt
	}
	return next
}

// planRevocation works out when a key is to be revoked. It does so anew each time, so that a
// changed profile applies to the keys that already wait.
func (u *Update) planRevocation(k *Key) {
	k.IsCredential = u.settings.isCredential(k.Fingerprint)
	if !k.Leaked {
		u.warnOfAbsentHolders(k)
	}
	for _, i := range u.Instances {
		if u.mayHave(i, k, u.now) {
			u.wakeAt(i.absentSince())
		}
	}
	switch held := len(u.knownHolders(k, u.now)) > 0; {
	case k.Leaked && held:
		k.RevokeAt = k.SpareAt.Add(leakGrace)
	case k.Leaked:
		if k.RevokeAt.After(u.now) {
			k.examineNow()
		}
		k.RevokeAt = k.SpareAt
	case held:
		k.FreeSince, k.RevokeAt, k.LastUse, k.UsedAt = never, never, nil, never
		k.moveTo(k.stateWhileKept())
	case k.State == Revoking && !u.canRevoke(k):
		k.moveTo(k.stateWhileKept())
	case k.State != Revoking:
		if k.FreeSince.IsZero() {
			k.FreeSince, k.ExaminedAt = u.now, never
		}
		k.RevokeAt = later(k.FreeSince, k.UsedAt)
		if k.Generation > 0 || !k.UsedAt.IsZero() { // nobody has cached a key that was never given out
			k.RevokeAt = k.RevokeAt.Add(u.revocationWait())
		}
	}
}

func (u *Update) revocationWait() time.Duration {
	if revoke := u.vendor().Revoke; revoke != nil {
		return time.Duration(revoke.After)
	}
	return 0
}

func (u *Update) canRevoke(k *Key) bool {
	if u.vendor().CanRevoke() && u.vendor().Revoke.Has("key") && k.Sealed == nil {
		return false
	} else if u.vendor().RevokesByKey() {
		return true
	}
	return u.vendor().CanRevoke() && k.ID != "" && !u.sharesID(k) && !u.mayBeAnotherKey(k)
}

// An Examination is what the vendor and the other shops say of a spare key.
type Examination struct {
	Probe       ProbeResult // with no Status if the key was not probed
	Listing     *Listing    // nil if the profile has no list, or it could not be read
	ListProblem string
	OtherShops  []Name // that need the key
}

// RecordExamination takes the result of an ExamineKey step, or of a check's look at a spare key.
func (u *Update) RecordExamination(seen *Key, found Examination) {
	k := u.Latest(seen)
	if k == nil || !k.Spare() || k.Sealed != nil && seen.Sealed == nil {
		return
	}
	if k.Sealed == nil && k.State == Earlier && u.SomeLocationLacksKey() {
		k.Next.At = u.now.Add(time.Minute) // that location may yet turn out to hold it
		return
	}
	if u.applyExamination(k, found); !k.Spare() || k.State == Revoking {
		return
	}
	if k.Problem == "" {
		k.ExaminedAt, k.Next = u.now, Attempt{}
	} else {
		k.Next.retry(u.now, routineBackOff, probeWait(found.Probe.RetryAfter))
	}
	if k.MayWork() && !u.submitIfWanted(k) {
		u.planRevocation(k)
		u.revokeIfDue(k, found)
	}
}

// applyExamination updates a key's record, and ends it if the key is dead.
func (u *Update) applyExamination(k *Key, found Examination) {
	k.OtherShops, k.Problem = found.OtherShops, ""
	k.ID = cmp.Or(k.ID, found.Probe.ID)
	u.RecordListing(found.Listing)
	switch {
	case found.Probe.Status == KeyUnknown && (k.State == Revoking || k.Leaked) && u.isUnlisted(k, found.Listing):
		u.markDead(k) // the list says what the probe does not
	case k.Sealed != nil:
		u.applySpareVerdict(k, found.Probe)
	case k.State == Earlier && !k.Leaked && !u.vendor().KeysOverlap():
		u.markDead(k) // its successor has killed it
	default:
		u.applyWithoutProbe(k, found)
	}
}

func (u *Update) applySpareVerdict(k *Key, result ProbeResult) {
	switch {
	case result.Status == "":
	case result.Status == KeyAccepted:
		k.Status, k.Worked, k.DoubtedAt = KeyAccepted, true, never
	case result.OtherShop:
		k.Status, k.Worked, k.NeedsOrder = KeyUnknown, true, true
	case u.showsSpareKeyDead(k, result):
		u.noteDeath(k)
		if k.Status = KeyRejected; u.isDue(u.forgetSpareKeyAt(k)) {
			u.markDead(k)
		}
	case result.Status == KeyRejected:
		k.DoubtedAt, k.Problem = u.now, "the vendor refuses it, which proves nothing while the current key is not accepted"
	default:
		k.Problem = redact.Line("it gets no verdict: " + result.Why)
		if result.Refused {
			k.Status = KeyUnknown
		}
	}
}

func (u *Update) noteDeath(k *Key) {
	switch r := u.CurrentRotation(); {
	case r == nil || !k.MayWork() && !k.Leaked:
	case k.State == Revoking:
		u.note(r, EntryRevoke, "%s is revoked, and the vendor rejects it", k)
	case k.Status != KeyRejected:
		u.note(r, EntryRevoke, "%s no longer works", k)
	}
}

func (u *Update) applyWithoutProbe(k *Key, found Examination) {
	if k.State == Earlier {
		k.Origin, k.Status = "it was in no store when it was replaced, so it cannot be probed", KeyUnknown
		k.moveTo(Orphaned)
	}
	if found.Listing != nil {
		u.recordPresence(k, found.Listing)
	} else {
		k.Problem = redact.Line(found.ListProblem)
	}
}

// submitIfWanted gives an issuer's key, which the vendor was slow to know, to the rotation that still lacks one.
func (u *Update) submitIfWanted(k *Key) bool {
	r := u.Rotation(k.Rotation)
	wanted := r != nil && r.State == AwaitingKey && k.Generation == 0 && !k.Leaked
	if !wanted || k.Sealed == nil || k.Status != KeyAccepted {
		return false
	}
	u.saveKey(SealedKey{k.Fingerprint, k.Sealed}, ByRequest, Request{By: Principal("issuer:" + u.Issuer)})
	return true
}

// revokeIfDue starts a revocation. It is called only with fresh evidence, since that cannot be undone.
func (u *Update) revokeIfDue(k *Key, found Examination) {
	works := k.Status == KeyAccepted && k.Problem == ""
	if k.RevokeAt.IsZero() || !works && (!k.Leaked || k.Status == KeyRejected) {
		return
	}
	if u.vendor().TracksUse() && !k.Leaked {
		switch entry := found.Listing.Entry(k); {
		case entry == nil && (k.ID != "" || found.Listing == nil):
			k.Problem = redact.Line("its last use is not known: " + cmp.Or(found.ListProblem, "the vendor does not list it"))
			return
		case entry == nil: // with no id, it is left to a person
		case !entry.UseKnown && k.Worked:
			k.Problem = "its last use is not known: the vendor's list has no time where list.last_used says"
			return
		default:
			u.recordUse(k, entry)
			u.planRevocation(k)
		}
	}
	k.ExaminedAt = u.now
	switch {
	case !u.isDue(k.RevokeAt) || !k.UsedAt.IsZero() && !k.Leaked:
	case u.canRevoke(k) && (!k.NeedsOrder || k.Leaked):
		k.moveTo(Revoking)
		k.Next = Attempt{}
	default:
		u.askToRevoke(k)
	}
}

// StartRevocation takes what a RevokeKey step has just found, and reports whether it is to make its call. Someone may
// have deleted the key, and the vendor given its id to another, so the key must be seen to exist. A leaked one
// need not: whoever has it may be using up its rate limit.
func (u *Update) StartRevocation(seen *Key, found Examination) bool {
	k := u.Latest(seen)
	if k == nil || k.State != Revoking {
		return false
	} else if k.madeButNeverAccepted() {
		return u.canRevoke(k) // a person wants it gone before the vendor comes to know it
	}
	if u.applyExamination(k, found); k.State == Revoking {
		u.planRevocation(k)
	}
	exists := found.Probe.Status == KeyAccepted || found.Probe.OtherShop || found.Listing.Entry(k) != nil || k.Leaked && k.Sealed != nil
	unseen := k.Sealed == nil && u.vendor().List == nil // so only a person's order has brought it here
	if k.State != Revoking || !u.canRevoke(k) || !exists && !unseen {
		return false
	}
	u.Key.Exposed = k.Generation > 0
	return true
}

// A Revocation is what a RevokeKey step did, and what it found afterwards.
type Revocation struct {
	Called  bool // whatever came of it, unless the vendor deferred it
	Err     error
	After   Examination
	Current ProbeResult
}

// RecordRevocation takes the result of a RevokeKey step.
func (u *Update) RecordRevocation(seen *Shop, seenKey *Key, result Revocation) {
	if result.Called && result.Err == nil {
		u.Revoked = append(u.Revoked, RevokedKey{seenKey.Name(), seenKey.Generation, u.now})
	}
	if result.Called && u.SameKey(seen) {
		u.recordEffectOnCurrentKey(seenKey, result)
	}
	k := u.Latest(seenKey)
	if k == nil || k.State != Revoking {
		return
	}
	if result.Called && result.Err == nil && k.Sealed == nil && u.vendor().List == nil {
		u.markDead(k) // the vendor's reply is all that there is to go by
	} else if result.Called {
		u.applyExamination(k, result.After)
	}
	switch {
	case k.State != Revoking:
		return
	case result.Err != nil:
		k.Problem = redact.Line("revoking it failed: " + result.Err.Error())
	case result.Called && k.Problem == "":
		k.Problem = "it still works after the call that should revoke it"
	}
	k.Next.retry(u.now, routineBackOff, providers.WaitOf(result.Err))
	if k.Next.Failures >= failuresBeforeReport && u.vendor().TracksUse() && !k.Leaked {
		// Each attempt probes the key, which would hide it if someone began to use it. So the wait starts anew.
		u.askToRevoke(k)
		k.FreeSince, k.LastUse = never, nil
		k.moveTo(k.stateWhileKept())
	}
}

// recordEffectOnCurrentKey takes the probe of the current key that follows a revocation. Some vendors
// revoke the keys that a key has made along with it. Once that has been seen, only a person's order risks it again.
func (u *Update) recordEffectOnCurrentKey(revoked *Key, result Revocation) {
	if u.Key.Exposed = revoked.Generation > 0; u.Key.Exposed {
		u.Key.ExposedAt = u.now
	}
	u.applyVerdict(result.Current)
	if result.Err == nil && result.Current.Status == KeyAccepted && u.Key.Parent == revoked.Serial {
		u.CascadedAt = 0
	}
	u.checkBy(u.now.Add(firstRecheck)) // the vendor may take a moment over the rest of its work
}

// OrderRevocation has a spare key revoked now, without the profile's wait. Unless forced,
// it refuses a key that has holders.
func (u *Update) OrderRevocation(seen *Key, request Request) error {
	k := u.Latest(seen)
	switch {
	case k == nil || k.State == Dead:
		return nil
	case !k.Spare():
		return fmt.Errorf(`%s is %s, and %w; replace a leaked one with "keyrelay rotate %s --leaked"`,
			k, k.State, ErrKeyIsCurrent, u.Name)
	case k.Status == KeyRejected && k.Sealed != nil && (!k.madeButNeverAccepted() || !u.canRevoke(k)):
		u.markDead(k) // the vendor has just shown that, and a person no longer wants it looked for
		return nil
	}
	if holders := u.Holders(k, u.now); len(holders) > 0 && !request.Force {
		return fmt.Errorf("%s %w: %s. To revoke it all the same, add --force", k, ErrKeyInUse, describeHolders(holders))
	}
	if u.vendor().TracksUse() && k.Problem != "" && k.State != Revoking && u.canRevoke(k) && !request.Force {
		return fmt.Errorf("%s %w, for all that Keyrelay can tell: %s. To revoke it all the same, add --force", k, ErrKeyInUse, k.Problem)
	}
	if !u.canRevoke(k) && !request.Force {
		return fmt.Errorf("%s %w. %s", k, ErrNotRevocable, sentences(u.revokeByHand(k)))
	}
	if r := u.CurrentRotation(); r != nil {
		u.note(r, EntryRevoke, "%s orders the end of %s", request.By, k)
	}
	if request.Force && !k.Leaked {
		k.Leaked, k.Forced = true, true
	}
	k.examineNow()
	switch {
	case u.canRevoke(k) && (k.Sealed != nil || k.Next.Failures == 0 || !request.Force):
		k.moveTo(Revoking)
	case k.Sealed == nil:
		u.markDead(k) // nothing can show whether it is gone, so the person's word is taken
	}
	return nil
}
