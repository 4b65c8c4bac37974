package rotation

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/redact"
)

// freshCheck is how long a check answers those who report a key as failing.
const freshCheck = 5 * time.Second

// Check probes a shop's key and reconciles its locations, and returns the shop
// once a key that it adopted has been spread. Callers at the same time share one.
//
// A consumer whose requests fail names the key that it used. A fleet of them
// then costs one check every few seconds, and none if that key is old.
func (e *Engine) Check(ctx context.Context, name Name, failing apikey.Fingerprint) (*Shop, error) {
	s, err := e.Ledger.Shop(ctx, name)
	if err != nil {
		return nil, err
	}
	if failing != "" && (failing != s.Key.Fingerprint || e.Now().Sub(s.Key.SuspectedAt) < freshCheck) {
		return s, nil
	}
	err = e.runShared(ctx, "check "+string(name), func(ctx context.Context) error { return e.check(ctx, name, Background, failing != "") })
	if err != nil {
		return nil, err
	}
	if s, err = e.Ledger.Shop(ctx, name); err != nil {
		return nil, err
	}
	if r := find(s.Rotations, func(r *Rotation) bool { return r.Trigger == ByAdoption && r.State.Open() }); r != nil {
		e.Await(ctx, r, 5*time.Second, func(r *Rotation) bool { return !r.State.Open() || r.Verified })
	}
	return e.Ledger.Shop(ctx, name)
}

func (e *Engine) check(ctx context.Context, name Name, lane Priority, suspected bool) error {
	seen, err := e.Ledger.Shop(ctx, name)
	if err != nil {
		return err
	}
	answer := e.probeCurrent(ctx, seen, lane)
	if answer.Verdict != KeyUnknown {
		// The locations are judged against the verdict, so it goes in first.
		s, err := e.recordVerdict(ctx, seen, answer)
		if err != nil {
			return err
		}
		inParallel(e, s.Locations, func(_ int, l *Location) { e.syncLocation(ctx, s, l) })
	}
	e.report(name, func(s *Shop) {
		s.CheckedAt, s.CheckProblem = s.now, ""
		if !s.SameKey(seen) {
			return
		}
		if suspected {
			s.Key.SuspectedAt = s.now
		}
		if answer.Verdict == KeyUnknown {
			s.CheckProblem = redact.Line("no verdict: " + answer.Why)
		} else if s.Key.Status == KeyRejected {
			s.Key.Searched = true
			s.recheckSoon(e.CheckInterval)
		}
	})
	return nil
}

func (e *Engine) recordVerdict(ctx context.Context, seen *Shop, answer ProbeResult) (*Shop, error) {
	return e.update(ctx, seen.Name, func(s *Shop) error {
		if s.SameKey(seen) {
			s.applyVerdict(answer)
		}
		return nil
	})
}

// nextCheck adds jitter, so that shops that were made together drift apart.
func (e *Engine) nextCheck(now time.Time) time.Time {
	return now.Add(e.CheckInterval - rand.N(e.CheckInterval/10+1))
}

var errNotDue = errors.New("not due")

// CheckNext checks the shop that has waited longest, and reports whether one was
// due. The vendor's limit paces it, so with many shops the interval stretches.
func (e *Engine) CheckNext(ctx context.Context) (bool, error) {
	names, err := e.Ledger.Due(ctx, DueToCheck, e.Now(), 1)
	if err != nil || len(names) == 0 {
		return false, err
	}
	_, err = e.update(ctx, names[0], func(s *Shop) error {
		if s.CheckAt.After(s.now) {
			return errNotDue // another worker took it
		}
		s.CheckAt = e.nextCheck(s.now)
		return nil
	})
	if err == nil {
		ctx, cancel := context.WithTimeout(ctx, 5*time.Minute)
		defer cancel()
		err = e.check(ctx, names[0], Paced, false)
	}
	if errors.Is(err, errNotDue) || errors.Is(err, ErrNoShop) {
		err = nil
	}
	return err == nil, err
}
