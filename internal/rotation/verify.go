package rotation

import (
	"context"
	"sync"
)

// verify probes the key once it has been read back from everywhere, and the key
// that it replaced.
func (e *Engine) verify(ctx context.Context, seen *Shop) {
	var old ProbeResult
	var probes sync.WaitGroup
	if len(seen.Retired) > 0 && seen.Retired[0].Fingerprint != seen.Key.Fingerprint {
		if key := e.keys.find(seen.Name, seen.Retired[0].Fingerprint); !key.IsZero() {
			probes.Go(func() { old = e.Vendor.Probe(ctx, seen.Account, key, Urgent) })
		}
	}
	answer := e.probeCurrent(ctx, seen, Urgent)
	probes.Wait()

	e.report(seen.Name, func(s *Shop) {
		r := s.Rotation(seen.Key.Rotation)
		if r == nil || !r.State.spreading() || r.Verified {
			return
		}
		r.Verified = true
		if old.Verdict == KeyAccepted {
			r.warn(`the previous key still works: someone chose "Create new key" and not "Rotate key"; revoke it in the vendor's dashboard`)
		}
		switch answer.Verdict {
		case KeyAccepted:
			s.note(r, EntryVerify, "the key as read back is accepted")
		case KeyUnknown:
			// It has had its verdict, or was forced and is probed until it has.
			r.warn("the key could not be probed after the swap: " + answer.Why)
		}
		s.applyVerdict(answer)
	})
}

// probeForced asks for the verdict that a forced key went without.
func (e *Engine) probeForced(ctx context.Context, seen *Shop) {
	answer := e.probeCurrent(ctx, seen, Urgent)
	e.report(seen.Name, func(s *Shop) {
		if s.SameKey(seen) && s.Key.Status == KeyUnknown {
			s.Key.Probe.retry(s.now, urgentBackOff, answer.RetryAfter)
			s.applyVerdict(answer)
		}
	})
}
