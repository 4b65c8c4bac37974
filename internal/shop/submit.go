package shop

import (
	"cmp"
	"fmt"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/redact"
)

// maxPending bounds the keys of one shop that await a verdict.
const maxPending = 100

// Submit saves a new key, whose probe and swap then follow by themselves. Unchanged
// reports that it is the current key.
func (u *Update) Submit(key SealedKey, request Request) (r *Rotation, unchanged bool, err error) {
	pending := len(filter(u.Keys, func(k *Key) bool { return k.State == Pending }))
	if u.rotationOf(key.Fingerprint) == nil && pending >= maxPending {
		return nil, false, fmt.Errorf(`%w: %d keys await a verdict, so this one was not saved; drop one with "keyrelay cancel %s --force"`, ErrTooMany, maxPending, u.Name)
	}
	if k := u.KeyOf(key.Fingerprint); k != nil && k != u.Key {
		k.Leaked = false // the person has thought again
	}
	// A request that is sent again after its commit must not condemn its own key.
	if r = u.saveKey(key, ByRequest, request); request.Leaked && key.Fingerprint != u.Key.Fingerprint {
		u.markLeaked(r, u.Key)
	}
	return r, r.State != Probing, nil
}

// saveKey gives a key to the rotation that awaits one, or to a new one. A key that
// is pending or current already keeps the rotation it has.
func (u *Update) saveKey(key SealedKey, trigger Trigger, request Request) *Rotation {
	if r := u.rotationOf(key.Fingerprint); r != nil {
		u.probeNow(r, request)
		return r
	}
	r := u.rotationIn(AwaitingKey)
	if r == nil || trigger == ByAdoption || trigger == ByFallback {
		r = u.newRotation(trigger, request)
	}
	r.moveTo(Probing)
	r.Problem, r.AcceptRights = "", r.AcceptRights || request.AcceptRights
	r.Reason = cmp.Or(redact.Line(request.Reason), r.Reason)
	r.Candidate = Candidate{
		Fingerprint: key.Fingerprint, Submitted: u.nextSerial(), SubmittedBy: request.By, ReceivedAt: u.now, Force: request.Force,
	}
	u.addPendingKey(key, r)
	u.note(r, EntryReceived, "key %s from %s sealed and saved", key.Fingerprint, request.By)
	return r
}

// addPendingKey puts a rotation's key on the keyring. One that is on it already keeps what is known of it.
func (u *Update) addPendingKey(key SealedKey, r *Rotation) {
	k := u.KeyOf(key.Fingerprint)
	if k == nil {
		k = u.addKey(Pending)
	}
	k.AddedAt = cmp.Or(k.AddedAt, u.now)
	if k.State == Revoking && k.Next.Failures == 0 {
		r.Probe.At = k.Next.At // a call that is under way may be about to kill it
	}
	if k.Fingerprint, k.Sealed = key.Fingerprint, key.Box; k != u.Key {
		k.moveTo(Pending)
		k.Rotation, k.Next, k.DoubtedAt, k.whileSpare = r.ID, Attempt{}, never, whileSpare{}
	}
}

// giveUpKey ends the wait of a rotation's key for its commit. The key stays on record if it works, if
// it was current before, or if Keyrelay had it made: nobody else knows of such a key.
func (u *Update) giveUpKey(r *Rotation, verdict ProbeResult, why string) {
	k := u.KeyOf(r.Fingerprint)
	switch {
	case k == u.Key:
		return
	case k.Generation > 0:
		u.makeSpare(k, "")
	case k.Label != "" || k.Worked || verdict.Status == KeyAccepted:
		u.makeSpare(k, why)
		k.NeedsOrder = k.Label == "" || verdict.OtherShop
	default:
		u.markDead(k)
		return
	}
	if k.Status = KeyUnknown; verdict.Status == KeyAccepted {
		k.Status, k.Worked, k.ID = KeyAccepted, true, cmp.Or(k.ID, verdict.ID)
	}
}

// probeNow cuts short the wait of a key that has no verdict, because someone has
// sent it again. Keyrelay's own finding it again in a store is no reason to.
func (u *Update) probeNow(r *Rotation, request Request) {
	switch {
	case request.By == System:
	case r.State != Probing:
		u.Key.Next = Attempt{}
	case request.Force && !r.Force:
		r.RightsDiffer = false
		r.Force, r.Submitted, r.Probe = true, u.nextSerial(), Attempt{}
		u.note(r, EntryReceived, "key %s sent again by %s, with force", r.Fingerprint, request.By)
	case request.AcceptRights && !r.AcceptRights:
		u.acceptRightsOf(r, request.By)
	case r.Probe.Failures > 0:
		r.Probe = Attempt{}
	}
}

// A SubmittedProbe is what a ProbeSubmittedKey step found out.
type SubmittedProbe struct {
	ProbeResult
	// Unreadable says that the sealed key could not be opened, so not even force commits it.
	Unreadable bool
	// Ignored says that the key got no verdict although the vendor was answering.
	Ignored bool
	// Compared is nil unless [Shop.ComparesRights] asked for it, and the current key is not dead.
	Compared *Comparison
	// LaterKey is the verdict on the current key, if [Shop.WouldReplaceLaterKey] asked for one.
	LaterKey ProbeResult
}

// WouldReplaceLaterKey reports whether r's key would now replace a key that was submitted after it.
// That key stays if it works, so it has to be probed too. The same goes for a key that is being gone back to.
func (s *Shop) WouldReplaceLaterKey(r *Rotation, verdict KeyStatus) bool {
	wouldCommit := verdict == KeyAccepted || verdict == KeyUnknown && r.Force
	return wouldCommit && (s.currentKeyCameAfter(r) || r.Trigger == ByFallback)
}

func (s *Shop) currentKeyCameAfter(r *Rotation) bool {
	current := s.CurrentRotation()
	return current != nil && current.Submitted > r.Submitted
}

// RecordSubmittedProbe decides what becomes of a submitted key, and reports whether it
// was committed. Seen and probed are the shop and the rotation as the step saw them.
func (u *Update) RecordSubmittedProbe(seen *Shop, probed *Rotation, found SubmittedProbe) (committed bool) {
	laterKey := cmp.Or(found.LaterKey.Status, KeyRejected)
	switch r := u.Rotation(probed.ID); {
	case r == nil || r.State != Probing || r.Fingerprint != probed.Fingerprint:
		// Another run of this step has settled it.
	case found.Status == KeyRejected:
		u.takeRejection(r, found.ProbeResult)
	case u.Key.Generation != seen.Key.Generation:
		r.Probe = Attempt{} // the key that came between may have killed this one
	case found.Status == KeyUnknown && (!r.Force || found.Unreadable || laterKey != KeyRejected):
		u.probeAgain(r, found.ProbeResult, found.Ignored)
	case laterKey == KeyUnknown:
		u.probeAgain(r, found.LaterKey, false)
	case laterKey == KeyAccepted && r.Trigger == ByFallback:
		u.giveUpKey(r, found.ProbeResult, "")
		u.end(r, Superseded, "the current key works after all, and stays")
		u.applyVerdict(found.LaterKey)
	case laterKey == KeyAccepted:
		r.warn("this key works too, and is listed in the shop's status until it is revoked")
		u.giveUpKey(r, found.ProbeResult, "a key that was submitted later took its place")
		u.end(r, Superseded, "a key that was submitted later also works, and stays")
	case found.Status == KeyAccepted && r.Fingerprint == u.Key.Fingerprint:
		u.reinstate(r)
	case found.Status == KeyAccepted && u.stopsForRights(r, found):
	default:
		u.commit(r, found.ProbeResult)
		return true
	}
	return false
}

// probeAgain keeps a key that had no verdict. It is stuck once the vendor has twice
// answered others and not it: the first time, an outage may just have been ending.
func (u *Update) probeAgain(r *Rotation, result ProbeResult, ignored bool) {
	if r.RightsDiffer { // that is still what it waits for
		r.Probe.retry(u.now, routineBackOff, probeWait(result.RetryAfter))
		return
	}
	u.noteProblem(r, EntryProbe, "no verdict yet: "+result.Why)
	if ignored {
		r.Ignored++
	}
	longest := urgentBackOff
	if u.Overtaken(r) {
		longest = routineBackOff
	}
	r.Stuck = r.Ignored >= 2 || u.Overtaken(r)
	r.Probe.retry(u.now, longest, probeWait(result.RetryAfter))
}

// takeRejection gives up a submitted key that the vendor has rejected, once that is to be believed.
func (u *Update) takeRejection(r *Rotation, rejection ProbeResult) {
	why := rejection.Why
	if until := u.keepPendingKeyUntil(r, rejection); !u.isDue(until) {
		u.noteProblem(r, EntryProbe, why+"; the vendor may be slow to know it, so it is kept and tried again")
		if r.Probe.retry(u.now, urgentBackOff, 0); r.Probe.At.After(until.Add(-time.Second)) {
			r.Probe.At = until
		}
		return
	}
	u.giveUpKey(r, rejection, "it was made for this shop and then given up: "+why)
	if !r.KeepUntil.IsZero() {
		u.raise(EventRotationStalled, r, "The issuer's key was given up: %s. %s", why, u.instructions())
	}
	// A rotation that was opened before its key came goes back to waiting for one, unless
	// the key has changed since or another rotation is waiting.
	if !r.OpenedAhead || u.Key.ChangedAt.After(r.CreatedAt) || u.rotationIn(AwaitingKey) != nil {
		u.end(r, Rejected, why+"; nothing was changed")
		return
	}
	r.moveTo(AwaitingKey)
	r.Candidate = Candidate{}
	r.Problem = ""
	u.noteProblem(r, EntryProbe, why+"; nothing was changed")
}

// keyOnItsWay returns the rotation of a submitted key that may be about to become
// current, and that a new key would kill.
func (s *Shop) keyOnItsWay() *Rotation {
	return find(s.Rotations, func(r *Rotation) bool { return r.State == Probing && !r.Stuck })
}

// Overtaken reports whether a key that was submitted after r's is current, and works.
func (s *Shop) Overtaken(r *Rotation) bool {
	return s.currentKeyCameAfter(r) && s.Key.Status == KeyAccepted
}

// rotationOf returns the rotation of a key that is pending, or current and not
// known to be dead.
func (s *Shop) rotationOf(fingerprint apikey.Fingerprint) *Rotation {
	if fingerprint == s.Key.Fingerprint && s.HasUsableKey() {
		return s.CurrentRotation()
	}
	return s.pendingRotationOf(fingerprint)
}

func (s *Shop) pendingRotationOf(fingerprint apikey.Fingerprint) *Rotation {
	return find(s.Rotations, func(r *Rotation) bool { return r.State == Probing && r.Fingerprint == fingerprint })
}
