package rotation

import (
	"context"
)

// Open runs preflight and then opens a rotation, or takes the open one. If the
// shop has an issuer, it is called.
func (e *Engine) Open(ctx context.Context, name Name, request Request) (r *Rotation, err error) {
	seen, err := e.Ledger.Shop(ctx, name)
	if err != nil {
		return nil, err
	}
	warnings, failed := e.preflight(ctx, seen, 0)
	if failed != nil && !request.Force {
		return nil, failed
	}
	_, err = e.update(ctx, name, func(s *Shop) error {
		r = s.rotationByIssuer(seen)
		if r != nil {
			return nil
		}
		r = s.open(ByRequest, request)
		if failed != nil {
			r.Forced = true
			warnings = append(warnings, failed.Problems...)
		}
		s.recordPreflight(r, warnings, failed == nil)
		return nil
	})
	return r, err
}

// rotationByIssuer returns the rotation that a second call to the issuer would
// spoil: one whose key is on its way, or has come since seen was read.
func (s *Shop) rotationByIssuer(seen *Shop) *Rotation {
	switch {
	case s.Issuer == "":
		return nil
	case s.Key.Generation != seen.Key.Generation:
		return s.Rotation(s.Key.Rotation)
	}
	return s.keyOnItsWay()
}

// open returns the rotation that awaits a key, after opening one if none does.
func (s *Shop) open(trigger Trigger, request Request) *Rotation {
	r := s.rotationIn(AwaitingKey)
	if r == nil {
		r = s.newRotation(trigger, request)
		r.OpenedAhead = true
		s.note(r, EntryOpened, "opened by %s", r.Starter())
	}
	return r
}

// recordPreflight records a preflight that passed or was overridden, and so allows a call
// to the issuer.
func (s *Shop) recordPreflight(r *Rotation, warnings []string, passed bool) {
	r.Warnings, r.ConsumerWarnings = nil, s.consumerWarnings() // an earlier preflight's no longer count
	r.warn(warnings...)
	if passed {
		r.PreflightAt = s.now
		s.note(r, EntryPreflight, "passed: the vendor and every location answer")
	} else {
		r.OverriddenAt = s.now
		s.note(r, EntryPreflight, "failed, and overridden by force")
	}
	if s.Issuer != "" {
		s.wantCall(r)
	}
}
