package rotation

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/providers"
)

// Open runs preflight and then opens a rotation, or takes the open one. If the
// shop has an issuer, it is called.
func (e *Engine) Open(ctx context.Context, name ShopName, request Request) (r *Rotation, err error) {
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
		r = s.open(ByRequest, request.Reason)
		if failed != nil {
			r.Forced = true
			warnings = append(warnings, failed.Problems...)
		}
		s.ready(r, warnings, failed == nil)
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
		return s.rotation(s.Key.Rotation)
	}
	return s.rotationIn(Probing)
}

// open returns the rotation that awaits a key, after opening one if none does.
func (s *Shop) open(trigger Trigger, reason string) *Rotation {
	r := s.rotationIn(AwaitingKey)
	if r == nil {
		r = s.newRotation(trigger, reason)
		r.OpenedAhead = true
		s.note(r, StepOpened, "opened by %s", trigger)
	}
	return r
}

// ready records a preflight that passed or was overridden, and so allows a call
// to the issuer.
func (s *Shop) ready(r *Rotation, warnings []string, passed bool) {
	r.warn(warnings...)
	if passed {
		r.PreflightAt = s.now
		s.note(r, StepPreflight, "passed: the vendor and every location answer")
	} else {
		s.note(r, StepPreflight, "failed, and overridden by force")
	}
	if s.Issuer != "" && s.Call == nil {
		r.Problem = ""
		s.Call = &Call{Rotation: r.ID, State: callWanted, Generation: s.Key.Generation}
	}
}

// preflight checks that a new key could be probed and stored. It may rely on an
// answer from the vendor that is up to maxAge old.
func (e *Engine) preflight(ctx context.Context, s *Shop, maxAge time.Duration) ([]string, *PreflightError) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	checks := []func() ([]string, error){func() ([]string, error) { return nil, e.Vendor.Reach(ctx, s.Environment, maxAge) }}
	subjects := []string{"vendor"}
	for _, l := range s.Locations {
		checks = append(checks, func() ([]string, error) { return e.preflightLocation(ctx, s, l) })
		subjects = append(subjects, l.String())
	}
	warnings := make([][]string, len(checks))
	problems := make([][]string, len(checks))
	together(e, checks, func(i int, check func() ([]string, error)) {
		found, err := check()
		for _, warning := range found {
			warnings[i] = append(warnings[i], subjects[i]+": "+warning)
		}
		if err != nil {
			problems[i] = []string{redact.Line(subjects[i] + ": " + err.Error())}
		}
	})
	if all := slices.Concat(problems...); len(all) > 0 {
		return slices.Concat(warnings...), &PreflightError{all}
	}
	return slices.Concat(warnings...), nil
}

func (e *Engine) preflightLocation(ctx context.Context, s *Shop, l *Location) ([]string, error) {
	switch found, err := e.readNow(ctx, l.Address); {
	case err != nil:
		return nil, err
	case found.Content == providers.NotAKey && !l.Overwrite:
		return nil, errors.New(notAKey(found.Value))
	case found.Content == providers.HoldsKey && s.generationOf(found.Key.Fingerprint()) == 0:
		if e.Vendor.Probe(ctx, s.Account, found.Key, Urgent).OtherShop {
			return nil, fmt.Errorf("holds key %s, %s", found.Key.Fingerprint(), otherShops)
		}
	}
	return e.Stores[l.Store].Preflight(ctx, l.ref())
}
