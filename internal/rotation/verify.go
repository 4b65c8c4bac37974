package rotation

import (
	"context"
	"sync"
)

// verify probes the key once it has been read back from everywhere, and the key
// that it replaced.
func (e *Engine) verify(ctx context.Context, seen *Shop) {
	var old Answer
	var probes sync.WaitGroup
	if len(seen.Retired) > 0 && seen.Retired[0].Fingerprint != seen.Key.Fingerprint {
		if key := e.keys.find(seen.Name, seen.Retired[0].Fingerprint); !key.IsZero() {
			probes.Go(func() { old = e.Vendor.Probe(ctx, seen.Account, key, Urgent) })
		}
	}
	answer := e.probeCurrent(ctx, seen, Urgent)
	probes.Wait()

	e.report(seen.Name, func(s *Shop) {
		r := s.rotation(seen.Key.Rotation)
		if r == nil || !r.State.spreading() || r.Verified {
			return
		}
		r.Verified = true
		if old.Verdict == Accepted {
			r.warn(`the previous key still works: someone chose "Create new key" and not "Rotate key"; revoke it in the vendor's dashboard`)
		}
		switch answer.Verdict {
		case Accepted:
			s.note(r, StepVerify, "the key as read back is accepted")
		case Unknown:
			// It has had its verdict, or was forced and is probed until it has.
			r.warn("the key could not be probed after the swap: " + answer.Why)
		}
		s.applyVerdict(answer)
		s.reportDeath(answer)
	})
}

// probeForced asks for the verdict that a forced key went without.
func (e *Engine) probeForced(ctx context.Context, seen *Shop) {
	answer := e.probeCurrent(ctx, seen, Urgent)
	e.report(seen.Name, func(s *Shop) {
		if s.Head() == seen.Head() && s.Key.Status == Unknown {
			s.Key.Probe.retry(s.now, duringOutage, answer.RetryAfter)
			s.applyVerdict(answer)
			s.reportDeath(answer)
		}
	})
}

const forcedWasRejected = "the forced key was rejected"

// applyVerdict records a new verdict on the current key.
func (s *Shop) applyVerdict(answer Answer) {
	switch {
	case s.Key.Status == None || answer.Verdict == Unknown || answer.Verdict == None:
	case answer.Verdict == Accepted:
		s.Key.Status = Accepted
		s.Key.RejectedAt = never
		s.Key.Reported = false
		s.Key.AskedFor = false
		s.Key.FromBackup = false
		s.Fallback = nil
	case s.Key.Status != Rejected:
		if r := s.rotation(s.Key.Rotation); r.State.Open() || s.Key.Status == Unknown {
			s.end(r, Failed, "the new key does not work: "+answer.Why)
		}
		s.Key.Status, s.Key.RejectedAt = Rejected, s.now
		for _, key := range s.Fallback {
			s.take(key, Restored, Request{Reason: forcedWasRejected})
		}
		s.Fallback = nil
	}
}

// reportDeath tells the channels that a rotation's key is dead, and brings the
// next check forward: a store may hold the key that killed it.
func (s *Shop) reportDeath(answer Answer) {
	if answer.Verdict == Rejected {
		s.reportRejected(s.rotation(s.Key.Rotation), answer)
		s.CheckAt = s.now
	}
}

func (s *Shop) reportRejected(r *Rotation, answer Answer) {
	if !s.Key.Reported {
		s.Key.Reported = true
		s.raise(KeyRejected, r, "The shop's key no longer works: %s. %s", answer.Why, s.instructions())
	}
}
