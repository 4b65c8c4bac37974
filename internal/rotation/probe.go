package rotation

import (
	"context"
	"errors"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
)

// probeSubmitted gets the verdict on a rotation's key, and commits the key if it works.
func (e *Engine) probeSubmitted(ctx context.Context, seen *Shop, candidate *Rotation) {
	if candidate.Probe.Failures == 0 {
		e.readLocationsAhead(seen, candidate.ID)
	}
	vendorAnswers := e.reachMeanwhile(ctx, seen, candidate)
	var answer ProbeResult
	key, err := e.Sealer.OpenKey(candidate.Sealed)
	if err != nil {
		answer = ProbeResult{Verdict: KeyUnknown, Why: "the sealed key is " + err.Error()}
	} else {
		answer = e.probeAndConfirm(ctx, seen, key, Urgent)
	}
	ignored := answer.Verdict == KeyUnknown && <-vendorAnswers
	if candidate.Force && answer.Verdict == KeyUnknown {
		// So that the commit can seal it. A store that is stuck is not waited for.
		briefly, cancel := context.WithTimeout(ctx, time.Second)
		_, _ = e.currentKey(briefly, seen)
		cancel()
	}
	// A key that was submitted later has won the race. It stays if it works.
	rival := ProbeResult{Verdict: KeyRejected}
	if seen.Key.Submitted > candidate.Submitted && (answer.Verdict == KeyAccepted || answer.Verdict == KeyUnknown && candidate.Force) {
		rival = e.probeCurrent(ctx, seen, Urgent)
	}

	e.report(seen.Name, func(s *Shop) {
		r := s.Rotation(candidate.ID)
		switch {
		case r == nil || r.State != Probing || r.Fingerprint != candidate.Fingerprint:
			// Another run of this step has settled it.
		case answer.Verdict == KeyRejected:
			s.reject(r, answer)
		case s.Key.Generation != seen.Key.Generation:
			r.Probe = Attempt{} // the key that came between may have killed this one
		case answer.Verdict == KeyUnknown && (!r.Force || key.IsZero() || rival.Verdict != KeyRejected):
			s.probeAgain(r, answer, ignored)
		case rival.Verdict == KeyUnknown:
			s.probeAgain(r, rival, false)
		case rival.Verdict == KeyAccepted:
			r.warn("this key works too; revoke it in the vendor's dashboard")
			s.end(r, Superseded, "a key that was submitted later also works, and stays")
		case answer.Verdict == KeyAccepted && r.Fingerprint == s.Key.Fingerprint:
			s.reinstate(r)
		default:
			e.commit(s, r, key, answer)
		}
	})
}

// reachMeanwhile asks, beside a repeated probe, whether the vendor answers at all.
// That tells a key that gets no verdict from an outage, in which none does.
func (e *Engine) reachMeanwhile(ctx context.Context, s *Shop, candidate *Rotation) <-chan bool {
	answers := make(chan bool, 1)
	if candidate.Probe.Failures == 0 || candidate.Stuck {
		close(answers)
		return answers
	}
	started := e.spawn(func() {
		defer close(answers)
		answers <- e.Vendor.Reach(ctx, s.Environment, 0) == nil
	})
	if !started {
		close(answers)
	}
	return answers
}

// probeCurrent probes the shop's own key. Having none to probe counts as Rejected.
func (e *Engine) probeCurrent(ctx context.Context, s *Shop, lane Priority) ProbeResult {
	key, err := e.currentKey(ctx, s)
	switch {
	case errors.Is(err, ErrNoKey), errors.Is(err, ErrKeyLost):
		return ProbeResult{Verdict: KeyRejected, Why: err.Error()}
	case err != nil:
		return ProbeResult{Verdict: KeyUnknown, Why: err.Error()}
	}
	answer := e.probeAndConfirm(ctx, s, key, lane)
	if answer.Verdict == KeyAccepted {
		e.keys.trust(s.Name, s.Key.Fingerprint)
	}
	return answer
}

// probeAndConfirm probes a key, and asks again before it believes that the key is
// dead. A rejection drops a key, overwrites it or wakes a person, and one stray 401
// must do none of those. A key that is already known to be dead is probed once.
func (e *Engine) probeAndConfirm(ctx context.Context, s *Shop, key apikey.Key, lane Priority) ProbeResult {
	answer := e.Vendor.Probe(ctx, s.Account, key, lane)
	knownDead := s.Key.Status == KeyRejected && key.Fingerprint() == s.Key.Fingerprint
	if answer.Verdict != KeyRejected || answer.OtherShop || knownDead {
		return answer
	}
	pause(ctx, e.ConfirmAfter)
	return e.Vendor.Probe(ctx, s.Account, key, lane)
}

// probeAgain keeps a key that had no verdict. It is stuck once the vendor has twice
// answered others and not it: the first time, an outage may just have been ending.
func (s *Shop) probeAgain(r *Rotation, answer ProbeResult, ignored bool) {
	s.noteProblem(r, EntryProbe, "no verdict yet: "+answer.Why)
	if ignored {
		r.Ignored++
	}
	longest := urgentBackOff
	if s.Overtaken(r) {
		longest = routineBackOff
	}
	r.Stuck = r.Ignored >= 2 || s.Overtaken(r)
	r.Probe.retry(s.now, longest, answer.RetryAfter)
}

// reject drops a key: the only place that does so without a better one.
func (s *Shop) reject(r *Rotation, answer ProbeResult) {
	if s.now.Before(r.KeepUntil) {
		s.noteProblem(r, EntryProbe, answer.Why+"; it came from the issuer, so it is kept and tried again")
		r.Probe.retry(s.now, urgentBackOff, 0)
		return
	}
	if !r.KeepUntil.IsZero() {
		s.raise(EventRotationStalled, r, "The issuer's key was given up: %s. %s", answer.Why, s.instructions())
	}
	// One that was opened ahead waits on, unless another has done or taken its job.
	if !r.OpenedAhead || s.Key.ChangedAt.After(r.CreatedAt) || s.rotationIn(AwaitingKey) != nil {
		s.end(r, Rejected, answer.Why+"; nothing was changed")
		return
	}
	r.State = AwaitingKey
	r.Candidate = Candidate{}
	r.Problem = ""
	s.noteProblem(r, EntryProbe, answer.Why+"; nothing was changed")
}
