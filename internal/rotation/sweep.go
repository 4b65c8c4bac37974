package rotation

import (
	"context"
	"math"
	"time"
)

const (
	// tick is how often the ledger is asked what is due. Only retries, schedules
	// and checks wait for it; a step that succeeds starts the next itself.
	tick = 250 * time.Millisecond
	// sweepBatch bounds the work that one tick starts.
	sweepBatch = 256
	// checkers lets checks go on while some wait for a stuck store.
	checkers = 4
)

// Start takes up what was under way when the process last stopped, and from then
// until Close does what falls due.
func (e *Engine) Start(ctx context.Context) error {
	if err := e.Resume(ctx); err != nil {
		return err
	}
	e.repeat(tick, func() (bool, error) { return false, e.Sweep(e.life) })
	for range checkers {
		e.repeat(4*tick, func() (bool, error) { return e.CheckNext(e.life) })
	}
	return nil
}

// Sweep advances the shops whose time has come.
func (e *Engine) Sweep(ctx context.Context) error {
	names, err := e.Ledger.Due(ctx, DueToAdvance, e.Now(), sweepBatch)
	for _, name := range names {
		e.report(name, func(*Shop) {})
	}
	return err
}

// Resume claims every unfinished step again, without waiting for its old claim
// to run out.
func (e *Engine) Resume(ctx context.Context) error {
	names, err := e.Ledger.Due(ctx, DueToResume, e.Now(), math.MaxInt32)
	for _, name := range names {
		e.report(name, func(s *Shop) {
			s.Key.Probe.At, s.Calendar.Preflight.At = never, never
			for _, r := range s.Rotations {
				r.Probe.At = never
			}
			for _, l := range s.Locations {
				l.Sync.At = never
			}
			if s.Call != nil && s.Call.State != callUnderWay {
				s.Call.Next.At = never
			} else if s.Call != nil && e.Alone {
				s.Call.interrupt()
			}
		})
	}
	return err
}
