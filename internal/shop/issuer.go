package shop

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/providers"
)

// A call to an issuer is the one step that must not simply be repeated. It is on the keyring, as a
// requested key, before it is made. If it brings no key, that record becomes an orphan, and what
// follows depends on what a call does at the vendor:
//
//   - If it kills the old key, it is repeated only when that key, which worked just before it, has died.
//     Until then the call may yet be carried out, and would kill the key of the next.
//   - If it kills nothing, it is repeated after growing waits, until it has left too many keys in doubt.

// A Call is a rotation's dealings with the shop's issuer.
type Call struct {
	State    CallState `json:"state"`
	Since    Serial    `json:"since,omitempty"` // the keys that it asks for come after this
	Next     Attempt   `json:"next,omitzero"`
	Failure  string    `json:"failure,omitempty"`
	Reported bool      `json:"reported,omitempty"` // a person has been asked for
}

// A CallState says when the issuer may be called again.
type CallState string

// The states of a call. Where a call kills nothing, it is always CallReady.
const (
	CallReady   CallState = "ready"
	CallRefused CallState = "refused" // once a probe of the old key shows whether the refused call was carried out
	CallWatched CallState = "watched" // once the old key's death shows that the last call was carried out
	CallStopped CallState = "stopped" // never, since nothing can show that
)

const (
	// A rotation's calls stop when maxInDoubt of them may have left a key at the vendor, or when
	// maxUnlisted have brought none that the vendor lists.
	maxInDoubt, maxUnlisted = 5, 50
	// longestCallWait bounds the back-off between two calls.
	longestCallWait = time.Hour
)

var (
	// ErrNotSent marks a call that certainly did not reach the issuer.
	ErrNotSent = errors.New("the issuer was not reached")
	// ErrRefused marks a call that the vendor has answered with a refusal. It may have made a
	// key all the same, but it will not make one later.
	ErrRefused = errors.New("the vendor refused the call")

	errInterrupted = errors.New("the server stopped during the call")
)

// callSendsKey reports whether a call to the shop's issuer is made with the shop's own key.
func (u *Update) callSendsKey() bool {
	return u.settings.IssuesByProfile(u.Issuer) && u.vendor().ManagesWithKey()
}

func (u *Update) callKillsNothing() bool {
	return u.settings.IssuesByProfile(u.Issuer) && u.vendor().KeysOverlap()
}

// wantCall has the issuer bring a rotation's key.
func (u *Update) wantCall(r *Rotation) {
	switch {
	case r.Call == nil || r.Call.Reported && u.callKillsNothing():
		r.Problem, r.Call = "", &Call{State: CallReady, Since: u.nextSerial()}
	case r.Call.State == CallWatched && r.Call.Reported:
		// A person has been told to make a key, so the old key's death no longer shows that our call landed.
		r.Call.State = CallStopped
	}
}

func (u *Update) advanceCall() {
	if k := u.keyIn(Requested); k != nil {
		if u.Busy = true; !u.waitUntil(k.Next.At) {
			u.RecordCall(u.Shop, k, CallResult{Err: errInterrupted})
		}
	}
	r := u.rotationIn(AwaitingKey)
	if r == nil {
		return
	}
	if u.Issuer == "" {
		r.Call = nil
	}
	switch {
	case r.Call == nil || u.callMustWait(r):
	case u.callKillsNothing() && u.leftTooManyKeys(r):
		u.askForPerson(r, r.Call.Failure+"; it is not repeated again, since each call may leave a key at the vendor")
	case r.Call.State == CallStopped && !u.callKillsNothing():
		u.leaveCallToPerson(r, "nothing shows what it did to the old key")
	default:
		u.lease(&r.Call.Next, Step{Kind: PrepareCall, Rotation: r})
	}
	r.Issuing = r.Call != nil && !r.Call.Reported
}

// callMustWait reports whether a key is on its way, or may be in a store, that another call would kill or overwrite.
func (s *Shop) callMustWait(r *Rotation) bool {
	return s.keyIn(Requested) != nil || s.keyOnItsWay() != nil || s.FromBackup() && !r.Forced
}

// orphansOf returns the keys that a rotation's calls may have made.
func (s *Shop) orphansOf(r *Rotation) []*Key {
	return filter(s.Keys, func(k *Key) bool { return k.Spare() && k.Label != "" && k.Serial > r.Call.Since })
}

func (s *Shop) leftTooManyKeys(r *Rotation) bool {
	orphans := s.orphansOf(r)
	return len(filter(orphans, (*Key).MayWork)) >= maxInDoubt || len(orphans) >= maxUnlisted
}

// A Preparation is what was found and made just before a call.
type Preparation struct {
	OldKey    ProbeResult
	Preflight Preflight // if that had to be repeated
	NewKey    SealedKey // where Keyrelay chooses it
}

// RecordCallPrepared asks for the CallIssuer step, if the call is safe.
func (u *Update) RecordCallPrepared(seen *Shop, prepared *Rotation, found Preparation) {
	r := u.Rotation(prepared.ID)
	if r == nil || r.Call == nil || r.Calls != prepared.Calls || r.Call.State != prepared.Call.State || !u.SameKey(seen) {
		return
	}
	oldKey, preflight := u.applyVerdict(found.OldKey), found.Preflight
	if r.State != AwaitingKey || u.callMustWait(r) {
		r.Call.Next.At = never
		return
	}
	if !u.callKillsNothing() && r.Call.State != CallReady && !u.settleLastCall(r, oldKey) {
		return
	}
	switch {
	case preflight.Err() != nil:
		u.callNotSent(r, fmt.Errorf("%w: %w", ErrNotSent, preflight.Err()))
	case u.callSendsKey() && oldKey.Status != KeyAccepted:
		// GitLab takes a call with a dead key for theft, and revokes that key's successor.
		u.callNotSent(r, fmt.Errorf("%w, since the call is made with the current key, which is not known to work: %s",
			ErrNotSent, oldKey.Why))
	case len(u.SpareKeys()) >= maxSpare && !r.Leaked:
		u.callNotSent(r, fmt.Errorf("%w, since %d earlier keys have yet to be revoked", ErrNotSent, maxSpare))
	default:
		u.startCall(r, oldKey.Status == KeyAccepted, found.NewKey)
	}
}

// settleLastCall reports whether the verdict on the old key shows what became of a call that kills it.
func (u *Update) settleLastCall(r *Rotation, oldKey ProbeResult) (settled bool) {
	switch {
	case oldKey.Status == KeyAccepted && r.Call.State == CallRefused:
	case oldKey.Status != KeyRejected:
		if r.Call.State == CallWatched {
			u.leaveCallToPerson(r, "the old key is not known to be dead")
		}
		r.Call.Next.retry(u.now, time.Minute, probeWait(oldKey.RetryAfter))
		return false
	case u.vendor().DrawsKeys() && u.callSendsKey():
		u.Reconsider() // the key that the refused call was to set may work now
		r.Call.Next.retry(u.now, time.Minute, 0)
		if r.Call.Next.Failures > failuresBeforeReport {
			u.askForPerson(r, r.Call.Failure+", and the old key has died")
		}
		return false
	case u.callSendsKey():
		for _, k := range u.orphansOf(r) {
			k.Status, k.Origin = KeyAccepted, "a call that brought no key has killed the old one, so it has made a key that nobody has"
		}
		r.Call.Reported = false
		u.askForPerson(r, "the old key has died, so the call was carried out and its key is lost; another call would need the old key")
		r.Call = nil
		return false
	default:
		u.note(r, EntryIssuer, "the old key has died, so the call was carried out and its key is lost; asking again")
		r.Call.Reported = false
	}
	r.Call.State = CallReady
	return true
}

func (u *Update) startCall(r *Rotation, oldKeyWorks bool, drawn SealedKey) {
	u.forgetCallsThatKilledNothing()
	r.Calls++
	k := u.addKey(Requested)
	k.Rotation, k.Label, k.Fingerprint, k.Sealed = r.ID, Label(r.ID), drawn.Fingerprint, drawn.Box
	if u.callSendsKey() {
		k.Parent = u.Key.Serial
	}
	if r.Calls > 1 {
		k.Label = Label(fmt.Sprint(r.ID, "-", r.Calls)) // some vendors want each name once
	}
	k.Next.At = u.now.Add(u.settings.IssuerTimeout(u.Issuer) + Lease)
	if r.Call.State = CallStopped; oldKeyWorks {
		r.Call.State = CallWatched
	}
	if r.Call.Next.At = never; r.Call.Next.Failures == 0 {
		u.note(r, EntryIssuer, "calling %s", u.Issuer)
	}
	u.steps = append(u.steps, Step{Kind: CallIssuer, Key: k})
}

// forgetCallsThatKilledNothing is for a vendor at which an account has one key. Whatever an
// earlier call made there dies with the next key.
func (u *Update) forgetCallsThatKilledNothing() {
	for _, k := range u.SpareKeys() {
		if !u.vendor().KeysOverlap() && k.Fingerprint == "" && k.Status == KeyRejected {
			u.markDead(k)
		}
	}
}

// A CallResult is an issuer's reply.
type CallResult struct {
	Key      SealedKey
	ID       KeyID
	Warnings []string
	Err      error
}

// RecordCall takes an issuer's reply. A new key in it is saved whatever has happened
// since the call was made, and even if it came with an error.
func (u *Update) RecordCall(seen *Shop, requested *Key, result CallResult) {
	k := u.Latest(requested)
	if requested.Sealed != nil && (k == nil || k.State != Requested) {
		return // Keyrelay chose that key, and has dealt with it
	} else if requested.Sealed != nil && !errors.Is(result.Err, ErrNotSent) && !errors.Is(result.Err, ErrRefused) {
		result.Key = SealedKey{k.Fingerprint, k.Sealed} // a probe shows whether the vendor took it, so no reply is needed
	}
	if result.Key.Box == nil || u.GenerationOf(result.Key.Fingerprint) > 0 {
		if k != nil && k.State == Requested {
			result.Err = cmp.Or(result.Err, errors.New("it returned a key that the shop already had"))
			u.callFailed(k, result)
		}
		return
	}
	if known := u.KeyOf(result.Key.Fingerprint); k != nil && known != nil && known != k {
		u.markDead(k) // a person was quicker to hand the key in
	} else if k != nil {
		k.Fingerprint = result.Key.Fingerprint
	}
	r := u.saveKey(result.Key, ByRequest, Request{By: Principal("issuer:" + seen.Issuer)})
	r.KeepUntil, r.Call = u.now.Add(issuerKeyGrace), nil
	r.warn(result.Warnings...)
	k = u.KeyOf(result.Key.Fingerprint)
	k.ID, k.Label, k.Parent, k.AddedAt = result.ID, requested.Label, requested.Parent, u.now
}

// callFailed takes a call that brought no key. It concerns whichever rotation now waits for the issuer.
func (u *Update) callFailed(k *Key, result CallResult) {
	waiting := filter(u.Rotations, func(r *Rotation) bool { return r.Call != nil })
	if errors.Is(result.Err, ErrNotSent) {
		u.markDead(k)
		for _, r := range waiting {
			r.Call.State = CallReady
			u.callNotSent(r, result.Err)
		}
		return
	}
	u.makeSpare(k, fmt.Sprintf("the call for %s may have made a key that nobody has (%v)", k.Label, result.Err))
	deferred := IsDeferred(result.Err)
	if deferred || !u.vendor().KeysOverlap() {
		k.Status = KeyRejected
	}
	if k.Sealed != nil {
		k.Origin = redact.Line(fmt.Sprintf("Keyrelay chose it, and the call that sets it failed (%v)", result.Err))
	}
	if deferred && u.vendor().KeysOverlap() && u.vendor().List == nil {
		u.markDead(k)
	}
	for _, r := range waiting {
		u.noteProblem(r, EntryIssuer, "the call to the issuer failed: "+result.Err.Error())
		r.Call.Failure = r.Problem
		switch {
		case u.callKillsNothing():
			r.Call.State = CallReady
			u.waitBeforeNextCall(r, result.Err)
		case r.Call.State == CallWatched && errors.Is(result.Err, ErrRefused):
			r.Call.State = CallRefused
			u.waitBeforeNextCall(r, result.Err)
		default:
			r.Call.Next, r.Call.Reported = Attempt{}, false // what people were told no longer holds
			if r.Call.State == CallReady {
				r.Call.State = CallStopped // the call was another rotation's
			}
		}
	}
}

// waitBeforeNextCall doubles the wait, and multiplies it by eight after a call that may have left a key.
func (u *Update) waitBeforeNextCall(r *Rotation, err error) {
	next := &r.Call.Next
	doublings := next.Failures
	if inDoubt := len(filter(u.orphansOf(r), (*Key).MayWork)); !IsDeferred(err) && inDoubt > 0 {
		doublings = max(doublings, 3*inDoubt-2)
	}
	wait := max(BackOff(doublings, longestCallWait), providers.WaitOf(err))
	next.At, next.Failures = u.now.Add(wait), next.Failures+1
	if wait > 30*time.Second && !u.leftTooManyKeys(r) {
		u.askForPerson(r, r.Call.Failure+"; it is tried again on "+stamp(next.At))
	}
}

func (u *Update) callNotSent(r *Rotation, err error) {
	u.noteProblem(r, EntryIssuer, "the call to the issuer failed: "+err.Error())
	r.Call.Failure = r.Problem
	r.Call.Next.retry(u.now, time.Minute, providers.WaitOf(err))
	// Where the old key goes on working, a short outage at the vendor is no reason to call for anyone.
	if failures := r.Call.Next.Failures; failures > 5 || failures > 2 && !u.callKillsNothing() {
		u.askForPerson(r, r.Call.Failure+"; it is tried again every minute")
	}
}

func (u *Update) leaveCallToPerson(r *Rotation, why string) {
	if !r.Call.Reported {
		u.askForPerson(r, fmt.Sprintf(`%s; %s, so the call may yet be carried out and is not repeated. When you are sure `+
			`that the issuer is no longer at work, run "keyrelay cancel %s" and rotate again`, r.Call.Failure, why, u.Name))
	}
}

func (u *Update) askForPerson(r *Rotation, problem string) {
	u.noteProblem(r, EntryIssuer, problem)
	if !r.Call.Reported {
		r.Call.Reported = true
		u.raise(EventRotationStalled, r, "%s %s", sentences(problem), u.instructions())
	}
}

// callExplainsDeath reports whether a call to the issuer may have killed the current key, or is about to replace it.
func (s *Shop) callExplainsDeath() bool {
	return s.keyIn(Requested) != nil || slices.ContainsFunc(s.Rotations, func(r *Rotation) bool {
		return r.Call != nil && (r.Call.State != CallReady || r.Call.Failure == "")
	})
}
