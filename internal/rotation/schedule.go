package rotation

import (
	"context"
	"slices"
	"time"

	"github.com/keyrelay/keyrelay/internal/schedule"
)

var never time.Time

// NextRotation returns when the schedule is due, or zero if there is none. It
// stays in the past until the key changes, so no backlog can build up.
func (s *Shop) NextRotation() time.Time {
	if s.Calendar.Schedule.IsZero() {
		return never
	}
	return s.Calendar.Schedule.Next(s.countsFrom())
}

func (s *Shop) isDue() bool {
	due := s.NextRotation()
	return !due.IsZero() && !due.After(s.now)
}

func (s *Shop) countsFrom() time.Time { return later(s.Key.ChangedAt, s.Calendar.From) }

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// setSchedule starts a new schedule. An interval counts from the age that the
// key already has, but a cron time that passed before it was set does not fire.
func (s *Shop) setSchedule(next schedule.Schedule) {
	if next == s.Calendar.Schedule {
		return
	}
	s.Calendar = Calendar{Schedule: next}
	if next.Cron != "" || s.Key.Generation == 0 && !next.IsZero() {
		s.Calendar.From = s.now
	}
	if r := s.rotationIn(AwaitingKey); r != nil {
		r.Scheduled = false
	}
}

func (p *plan) followSchedule() {
	due := p.NextRotation()
	if due.IsZero() {
		return
	}
	if !p.due(due) {
		p.remindAhead(due)
		return
	}
	r := p.rotationIn(AwaitingKey)
	opened := r != nil && r.Scheduled
	if opened || p.Calendar.Problem != "" {
		p.remindOverdue(r, due)
	}
	if !opened && p.Call == nil && !p.scheduleWaitsForKey() {
		p.claim(&p.Calendar.Preflight, func(ctx context.Context) { p.e.openScheduled(ctx, p.Shop) })
	}
}

// scheduleWaitsForKey reports whether a submitted key may settle the turn that is
// due, so that a new one would only kill it. An issuer's key counts even if it is
// stuck: the next would fare no better, and the issuer would be called without end.
func (s *Shop) scheduleWaitsForKey() bool {
	return s.keyOnItsWay() != nil || slices.ContainsFunc(s.Rotations, func(r *Rotation) bool {
		return r.State == Probing && !r.KeepUntil.IsZero() && !s.Overtaken(r)
	})
}

// remindAhead sends one reminder however many thresholds have passed.
func (p *plan) remindAhead(due time.Time) {
	if p.Issuer != "" {
		return
	}
	for _, ahead := range p.e.Reminders {
		if at := due.Add(-ahead); p.due(at) && at.After(later(p.Calendar.RemindedAt, p.countsFrom())) {
			p.Calendar.RemindedAt = p.now
			p.raise(EventRotationDue, nil, "A rotation is due in %s, on %s. %s", schedule.FormatDuration(due.Sub(p.now)), due.Format(time.DateOnly), p.warnAndInstruct())
		}
	}
}

func (p *plan) remindOverdue(r *Rotation, due time.Time) {
	if !p.due(later(due, p.Calendar.RemindedAt).Add(schedule.Day)) {
		return
	}
	p.Calendar.RemindedAt = p.now
	p.due(p.now.Add(schedule.Day))
	advice := p.instructions()
	if p.Calendar.Problem != "" {
		advice = sentences(p.Calendar.Problem)
	}
	p.raise(EventRotationOverdue, r, "The rotation is %s overdue. %s", schedule.FormatDuration(p.now.Sub(due)), advice)
}

// openScheduled runs preflight for a rotation that is due, and opens it.
func (e *Engine) openScheduled(ctx context.Context, seen *Shop) {
	// Many shops can fall due together, and one answer from the vendor serves all.
	warnings, failed := e.preflight(ctx, seen, 2*time.Second)
	e.report(seen.Name, func(s *Shop) {
		if open := s.rotationIn(AwaitingKey); !s.NextRotation().Equal(seen.NextRotation()) || open != nil && open.Scheduled || s.scheduleWaitsForKey() {
			s.Calendar.Preflight = Attempt{}
			return
		}
		if failed != nil {
			if s.Calendar.Problem == "" {
				s.Calendar.RemindedAt = s.now
				s.raise(EventRotationStalled, nil, `A rotation is due, but %s. It is tried again every minute. To skip this turn, run "keyrelay cancel %s".`, failed, s.Name)
			}
			s.Calendar.Problem = failed.Error()
			s.Calendar.Preflight.retry(s.now, time.Minute, 0)
			return
		}
		r := s.open(BySchedule, Request{By: System})
		r.Scheduled = true
		s.Calendar.Preflight = Attempt{}
		s.Calendar.Problem = ""
		s.Calendar.RemindedAt = s.now
		s.recordPreflight(r, warnings, true)
		if s.Issuer == "" {
			s.raise(EventRotationDue, r, "A rotation is due now, and preflight has passed. %s", s.warnAndInstruct())
		}
	})
}
