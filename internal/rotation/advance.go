package rotation

import (
	"context"
	"slices"
	"time"
)

// stallAfter is how long a rotation may take before the channels hear of it.
const stallAfter = 5 * time.Minute

// A plan is one pass of advance over a shop.
type plan struct {
	*Shop
	e     *Engine
	steps []func(context.Context) // to run after the commit
}

// advance moves a shop as far as it can go without I/O, and claims the steps
// that would take it further. Calling it again changes nothing.
func (e *Engine) advance(s *Shop) *plan {
	p := &plan{Shop: s, e: e}
	if s.Deleted {
		return p
	}
	s.WakeAt, s.Busy = time.Time{}, false
	s.dropSilentInstances()

	p.advanceCall()
	p.probeCandidates()
	p.swapLocations()
	if r := s.Rotation(s.Key.Rotation); r != nil && r.State.spreading() {
		p.advanceRotation(r)
	} else if r != nil && r.State == Done && s.HasUsableKey() {
		p.updateLateReceipts(r)
	}
	p.reportDeadKey()
	p.withdrawAlarm()
	p.followSchedule()
	p.reportStalls()

	if s.Key.Status != KeyUnknown && !slices.ContainsFunc(s.Locations, s.LacksKey) {
		s.Key.Sealed = nil // the stores are the key's home
	}
	for _, event := range s.notices {
		for _, channel := range e.Channels {
			s.Outbox = append(s.Outbox, newDelivery(event, "", channel))
		}
	}
	return p
}

func (p *plan) probeCandidates() {
	for _, r := range p.Rotations {
		if r.State == Probing {
			p.claim(&r.Probe, func(ctx context.Context) { p.e.probeSubmitted(ctx, p.Shop, r) })
		}
	}
	if p.Key.Status == KeyUnknown {
		p.claim(&p.Key.Probe, func(ctx context.Context) { p.e.probeForced(ctx, p.Shop) })
	}
}

func (p *plan) swapLocations() {
	for _, l := range p.Locations {
		// Drift that a check left alone waits for the next check.
		wanted := l.State == LocationPending || l.State == LocationFailing || l.State == LocationDrifted && l.Required
		if wanted && p.HasUsableKey() {
			p.claim(&l.Sync, func(ctx context.Context) { p.e.syncLocation(ctx, p.Shop, l) })
		}
	}
}

// advanceRotation takes the rotation of the current key from swapping to done.
func (p *plan) advanceRotation(r *Rotation) {
	r.Locations = r.Locations[:0]
	for _, l := range p.Locations {
		r.Locations = append(r.Locations, l.LocationStatus)
	}
	confirmed := p.updateReceipts(r)
	switch {
	case slices.ContainsFunc(p.Locations, p.LacksKey):
		r.State = Swapping
	case !r.Verified:
		r.State = Notifying
		p.claim(&r.Probe, func(ctx context.Context) { p.e.verify(ctx, p.Shop) })
	case !confirmed:
		r.State = Notifying
	default:
		p.end(r, Done, "")
	}
}

func (p *plan) reportStalls() {
	for _, r := range p.Rotations {
		at := r.ReceivedAt.Add(stallAfter)
		if r.State == Probing {
			at = later(at, r.KeepUntil.Add(2*time.Minute)) // giving up an issuer's key is reported by itself
		}
		if r.State.Open() && r.State != AwaitingKey && !r.Stalled && p.due(at) {
			r.Stalled = true
			p.raise(EventRotationStalled, r, "The rotation is unfinished after five minutes. %s", r.Summary())
		}
	}
}

// due reports whether a time has come. If not, the shop is woken when it has.
func (p *plan) due(at time.Time) bool {
	if !at.After(p.now) {
		return true
	}
	if p.WakeAt.IsZero() || at.Before(p.WakeAt) {
		p.WakeAt = at
	}
	return false
}

// claim runs a step after the commit, unless it is under way or backing off.
func (p *plan) claim(a *Attempt, step func(context.Context)) {
	p.Busy = true
	if p.due(a.At) {
		a.At = p.now.Add(lease)
		p.due(a.At)
		p.steps = append(p.steps, step)
	}
}
