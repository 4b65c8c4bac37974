package shop

import (
	"cmp"
	"slices"
	"time"

	"github.com/keyrelay/keyrelay/internal/redact"
)

const (
	// PasteWindow is how long after preflight a person counts as being in the middle
	// of a rotation.
	PasteWindow = 30 * time.Minute
	// expectedOutage is how long a key may be dead, while its successor is on its
	// way, before anyone is alarmed.
	expectedOutage = 5 * time.Minute
	// firstRecheck is the least time between the checks of a key that is dead.
	firstRecheck = 5 * time.Second
)

// A Priority says how a probe shares the vendor's rate limit.
type Priority int

// The priorities.
const (
	Urgent     Priority = iota // part of a rotation: never waits
	Background                 // waits for room in half of the limit
	Paced                      // as Background, but evenly spaced and leaving some over
)

// RecordVerdict takes the result of a probe of the current key, unless the key has
// changed since the shop was seen.
func (u *Update) RecordVerdict(seen *Shop, result ProbeResult) {
	if u.SameKey(seen) {
		u.applyVerdict(result)
	}
}

// RecordForcedProbe takes the verdict that a forced key went without.
func (u *Update) RecordForcedProbe(seen *Shop, result ProbeResult) {
	if u.SameKey(seen) && u.Key.Status == KeyUnknown {
		u.Key.Next.retry(u.now, urgentBackOff, probeWait(result.RetryAfter))
		u.applyVerdict(result)
	}
}

// RecordVerification takes what follows a swap: a probe of the key that every location now
// has, and an examination of the key that it replaced.
func (u *Update) RecordVerification(seen *Shop, current ProbeResult, previous Examination) {
	r := u.Rotation(seen.Key.Rotation)
	if r == nil || !r.State.distributing() || r.Verified {
		return
	}
	if current = u.applyVerdict(current); !u.Key.DoubtedAt.IsZero() {
		u.noteProblem(r, EntryVerify, current.Why)
		r.Probe.retry(u.now, 2*time.Second, 0)
		return
	}
	r.Verified = true
	if k := seen.PreviousKey(); k != nil {
		u.RecordExamination(k, previous)
	}
	if previous.Probe.Status == KeyAccepted && !u.vendor().KeysOverlap() {
		r.warn("the previous key still works, so the new one was added and did not replace it; " +
			"revoke it in the vendor's dashboard once every consumer has switched")
	}
	switch current.Status {
	case KeyAccepted:
		r.Problem = ""
		u.note(r, EntryVerify, "the key as read back is accepted")
	case KeyUnknown:
		// The key had its verdict before the commit, or was forced and is probed until it has one.
		r.warn("the key could not be probed after the swap: " + current.Why)
	}
}

// StartCheck reports whether the periodic check is due, and if so sets the time of the next,
// so that no other worker makes this one. Jitter makes shops drift apart.
func (u *Update) StartCheck() bool {
	if u.CheckAt.After(u.now) {
		return false
	}
	u.CheckAt = u.now.Add(shortened(u.settings.CheckInterval, 10))
	return true
}

// RecordCheck ends a check, which has probed the key and looked at every location.
// Suspected says that a consumer asked for it.
func (u *Update) RecordCheck(seen *Shop, result ProbeResult, suspected bool) {
	u.CheckedAt, u.CheckProblem = u.now, ""
	if !u.SameKey(seen) {
		return
	}
	if suspected {
		u.Key.SuspectedAt = u.now
	}
	for _, l := range u.Locations {
		l.surveyNow()
	}
	if u.FromBackup() {
		u.checkBy(u.now.Add(2 * firstRecheck))
	}
	switch {
	case result.Status == KeyUnknown:
		u.CheckProblem = redact.Line("no verdict: " + result.Why)
	case !u.Key.DoubtedAt.IsZero():
		u.CheckProblem = "no verdict: " + doubted
	case u.Key.Status == KeyRejected:
		u.Key.Searched = true
		// The waits between the checks of a dead key double, so a rejection that was false
		// is found out in about the time that it lasted.
		u.CheckAt = u.now.Add(min(max(u.now.Sub(u.Key.RejectedAt), firstRecheck), u.settings.CheckInterval))
	}
}

func (u *Update) checkBy(at time.Time) {
	if at.Before(u.CheckAt) {
		u.CheckAt = at
	}
}

const doubted = "the vendor rejects the key, but a replica may be lagging or a fault passing; it is probed again in seconds"

// applyVerdict records a new verdict on the current key, and returns it as far as it is believed.
func (u *Update) applyVerdict(result ProbeResult) ProbeResult {
	switch k := u.Key; {
	case k.Status == KeyNone:
	case result.Status == KeyAccepted:
		u.markKeyAccepted()
		k.ID, k.ExpiresAt, k.Rights = cmp.Or(k.ID, result.ID), result.ExpiresAt, result.Rights
	case result.Status == KeyRejected && k.Status != KeyRejected:
		k.DoubtedAt = cmp.Or(k.DoubtedAt, u.now)
		if !u.isDue(u.doubtCurrentKeyUntil(result)) {
			u.checkBy(u.now.Add(2 * time.Second))
			return ProbeResult{Status: KeyUnknown, Why: doubted}
		}
		u.markKeyRejected(result.Why)
	}
	return result
}

func (u *Update) markKeyRejected(why string) {
	if u.Key.Parent != 0 && (u.Key.Exposed || u.Key.DoubtedAt.Before(u.Key.ExposedAt.Add(replicaLag))) {
		u.CascadedAt = u.Key.Generation
		why = "it died when the key that made it was revoked, so the vendor seems to revoke such keys together"
	}
	if r := u.CurrentRotation(); r.State.Open() || u.Key.Status == KeyUnknown {
		u.end(r, Failed, "the new key does not work: "+why)
	}
	u.Key.Status, u.Key.DoubtedAt = KeyRejected, never
	u.Key.RejectedAt, u.Key.RejectedWhy = u.now, why
	u.CheckAt = u.now // a store may hold the key that killed this one
	u.Reconsider()    // or an earlier key may still work
	for _, r := range filter(u.Rotations, (*Rotation).StoppedByRights) {
		r.Probe = Attempt{} // a key with other rights is now better than none
	}
}

func (u *Update) markKeyAccepted() {
	if u.Key.Status != KeyAccepted {
		u.Reconsider() // their verdicts were waiting for this one
	}
	if u.Key.Status == KeyRejected {
		u.undoRejection()
	}
	u.Key.Status, u.Key.Worked, u.Key.DoubtedAt, u.Key.Exposed = KeyAccepted, true, never, false
	u.Key.Outages = nil // no new key was needed to end those
}

// undoRejection takes up again all that was dropped when the key seemed dead.
func (u *Update) undoRejection() {
	r := u.CurrentRotation()
	if r.State == Failed {
		r.moveTo(Swapping)
		r.EndedAt, r.Problem, r.Verified = never, "", false
		u.note(r, EntryVerify, "the vendor accepts the key again, so the rotation goes on")
	}
	for _, receipt := range r.Consumers {
		if receipt.State == ConsumerNotified {
			*receipt = Receipt{Name: receipt.Name, State: ConsumerWaiting} // no webhook goes out for a dead key
		}
	}
	if u.Key.Reported {
		u.raise(EventKeyRecovered, r, "The shop's key works again. There is no need to rotate it.")
	}
	u.Key.RejectedAt, u.Key.RejectedWhy = never, ""
	u.Key.Searched, u.Key.Reported = false, false
	if u.CascadedAt == u.Key.Generation {
		u.CascadedAt = 0
	}
}

// withdrawAlarm cancels the rotation that a dead key opened, if that key works again
// and no person has taken the rotation up.
func (u *Update) withdrawAlarm() {
	if r := u.rotationIn(AwaitingKey); u.Key.Status == KeyAccepted && r != nil && r.Trigger == ByCheck && r.readyAt().IsZero() {
		u.end(r, Cancelled, "the current key works again, so no new one is needed")
	}
}

// reportDeadKey tells the channels of a dead key, once, and opens a rotation for a
// person. It never calls the issuer: someone may be about to paste the key that
// this would kill.
//
// The message asks for a new key, and whoever obeys kills any that is on its way.
// So it waits for a check to look in the stores, and for a key that is expected.
func (u *Update) reportDeadKey() {
	if u.Key.Status != KeyRejected || u.Key.Reported {
		return
	}
	expected := u.expectsKey()
	if (expected || !u.Key.Searched || u.mayGoBack()) && u.waitUntil(u.Key.RejectedAt.Add(expectedOutage)) {
		return
	}
	advice := u.instructions()
	if expected {
		advice = `A rotation is under way. If someone has made a new key, do not click again: give that key to "keyrelay rotate ` +
			string(u.Name) + ` --key-file -". If nobody has it: ` + advice
	}
	u.Key.Reported = true
	u.raise(EventKeyRejected, u.openRotation(ByCheck, Request{By: System, Reason: u.Key.RejectedWhy}), "%s %s", sentences("the shop's key no longer works", u.Key.RejectedWhy), advice)
}

// expectsKey reports whether a rotation explains the key's death: the issuer is being
// called, or shortly before a person passed preflight or a key was submitted.
func (s *Shop) expectsKey() bool {
	return s.callExplainsDeath() || slices.ContainsFunc(s.Rotations, func(r *Rotation) bool {
		return (r.State == AwaitingKey || r.State == Probing) && s.Key.RejectedAt.Sub(later(r.readyAt(), r.ReceivedAt)) < PasteWindow
	})
}
