package rotation

import (
	"slices"
	"time"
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

const forcedWasRejected = "the forced key was rejected"

// applyVerdict records a new verdict on the current key.
func (s *Shop) applyVerdict(answer ProbeResult) {
	switch {
	case s.Key.Status == KeyNone:
	case answer.Verdict == KeyAccepted:
		s.acceptKey()
	case answer.Verdict == KeyRejected && s.Key.Status != KeyRejected:
		s.rejectKey(answer.Why)
	}
}

func (s *Shop) rejectKey(why string) {
	if r := s.Rotation(s.Key.Rotation); r.State.Open() || s.Key.Status == KeyUnknown {
		s.end(r, Failed, "the new key does not work: "+why)
	}
	s.Key.Status, s.Key.RejectedAt, s.Key.RejectedWhy = KeyRejected, s.now, why
	s.CheckAt = s.now // a store may hold the key that killed this one
	for _, key := range s.Fallback {
		s.saveKey(key, ByFallback, Request{By: System, Reason: forcedWasRejected})
	}
	s.Fallback = nil
}

func (s *Shop) acceptKey() {
	if s.Key.Status == KeyRejected {
		s.undoRejection()
	}
	s.Key.Status = KeyAccepted
	s.Key.FromBackup = false
	s.Fallback = nil
}

// undoRejection takes up again all that was dropped when the key seemed dead.
func (s *Shop) undoRejection() {
	r := s.Rotation(s.Key.Rotation)
	if r.State == Failed {
		r.State, r.EndedAt, r.Problem, r.Verified = Swapping, never, "", false
		s.note(r, EntryVerify, "the vendor accepts the key again, so the rotation goes on")
	}
	for _, receipt := range r.Consumers {
		if receipt.State == ConsumerNotified {
			*receipt = Receipt{Name: receipt.Name, State: ConsumerWaiting} // no webhook goes out for a dead key
		}
	}
	if s.Key.Reported {
		s.raise(EventKeyRecovered, r, "The shop's key works again. There is no need to rotate it.")
	}
	s.Key.RejectedAt, s.Key.RejectedWhy = never, ""
	s.Key.Searched, s.Key.Reported = false, false
}

// withdrawAlarm cancels the rotation that a dead key opened, if that key works again
// and no person has taken the rotation up.
func (s *Shop) withdrawAlarm() {
	if r := s.rotationIn(AwaitingKey); s.Key.Status == KeyAccepted && r != nil && r.Trigger == ByCheck && r.readyAt().IsZero() {
		s.end(r, Cancelled, "the current key works again, so no new one is needed")
	}
}

// reinstate is commit for a submitted key that is the current one, which seemed
// dead and works after all. The key keeps its generation and its age.
func (s *Shop) reinstate(r *Rotation) {
	s.note(r, EntryProbe, "accepted by the vendor for %s", s.ShopID)
	r.warn("this is the key that the shop already had, and it works again; nothing was rotated")
	if earlier := s.Rotation(s.Key.Rotation); earlier.State.Open() {
		s.end(earlier, Superseded, "rotation "+string(r.ID)+" took its key over")
	}
	s.Key.Rotation, s.Key.Submitted, s.Key.Sealed = r.ID, r.Submitted, r.Sealed
	s.acceptKey()
	s.distribute(r)
}

// reportDeadKey tells the channels of a dead key, once, and opens a rotation for a
// person. It never calls the issuer: someone may be about to paste the key that
// this would kill.
//
// The message asks for a new key, and whoever obeys kills any that is on its way.
// So it waits for a check to look in the stores, and for a key that is expected.
func (p *plan) reportDeadKey() {
	if p.Key.Status != KeyRejected || p.Key.Reported {
		return
	}
	expected := p.expectsKey()
	if (expected || !p.Key.Searched) && !p.due(p.Key.RejectedAt.Add(expectedOutage)) {
		return
	}
	advice := p.instructions()
	if expected {
		advice = `A rotation is under way. If someone has made a new key, do not click again: give that key to "keyrelay rotate ` +
			string(p.Name) + ` --key-file -". If nobody has it: ` + advice
	}
	p.Key.Reported = true
	p.raise(EventKeyRejected, p.open(ByCheck, Request{By: System, Reason: p.Key.RejectedWhy}), "%s %s", sentences("the shop's key no longer works", p.Key.RejectedWhy), advice)
}

// expectsKey reports whether a rotation explains the key's death: the issuer is being
// called, or shortly before a person passed preflight or a key was submitted.
func (s *Shop) expectsKey() bool {
	calling := s.Call != nil && (s.Call.State != callWanted || !s.Call.Unsent)
	return calling || slices.ContainsFunc(s.Rotations, func(r *Rotation) bool {
		return (r.State == AwaitingKey || r.State == Probing) && s.Key.RejectedAt.Sub(later(r.readyAt(), r.ReceivedAt)) < PasteWindow
	})
}

// recheckSoon brings the next check of a dead key forward. The waits double, so a
// rejection that was false is found out in about the time that it lasted.
func (s *Shop) recheckSoon(interval time.Duration) {
	s.CheckAt = s.now.Add(min(max(s.now.Sub(s.Key.RejectedAt), firstRecheck), interval))
}
