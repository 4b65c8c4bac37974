package shop

import (
	"slices"
	"time"

	"github.com/keyrelay/keyrelay/internal/schedule"
)

// A Calendar is a schedule, and how far it has been followed.
type Calendar struct {
	Schedule schedule.Schedule `json:"schedule,omitzero"`
	// From is the earliest time to count from, if the key is older.
	From       time.Time `json:"from,omitzero"`
	RemindedAt time.Time `json:"reminded_at,omitzero"`
	Preflight  Attempt   `json:"preflight,omitzero"`
	Problem    string    `json:"problem,omitempty"` // why preflight fails
}

// NextRotation returns when the schedule or the key's expiry makes a rotation due, or zero if
// neither will. It stays in the past until the key changes, so no backlog can build up.
func (s *Shop) NextRotation() time.Time {
	due := s.aheadOfExpiry()
	if s.Calendar.Schedule.IsZero() || s.Calendar.Schedule.Paused {
		return due
	}
	if next := s.Calendar.Schedule.Next(s.countsFrom()); due.IsZero() || next.Before(due) {
		return next
	}
	return due
}

// aheadOfExpiry is a week before the key expires, or after two thirds of the time that it had left if
// that is later. A turn that is skipped starts that count again, so it only puts the rotation off.
func (s *Shop) aheadOfExpiry() time.Time {
	// Two floors keep a vendor whose keys expire at once from being asked for new ones without end.
	const shortest, afterExpiry = 10 * time.Second, time.Hour
	switch left := s.Key.ExpiresAt.Sub(s.countsFrom()); {
	case s.Key.ExpiresAt.IsZero():
		return never
	case left <= 0:
		return s.countsFrom().Add(afterExpiry)
	default:
		return later(s.Key.ExpiresAt.Add(-min(7*schedule.Day, left/3)), s.countsFrom().Add(shortest))
	}
}

// expiryNote is "", or a sentence and a space.
func (s *Shop) expiryNote() string {
	if s.Key.ExpiresAt.IsZero() {
		return ""
	}
	return "The key expires on " + stamp(s.Key.ExpiresAt) + ". "
}

func (u *Update) scheduleIsDue() bool {
	due := u.NextRotation()
	return !due.IsZero() && u.isDue(due)
}

func (s *Shop) countsFrom() time.Time { return later(s.Key.ChangedAt, s.Calendar.From) }

// SetSchedule starts a new schedule. An interval counts from the age that the
// key already has, but a cron time that passed before it was set does not fire.
func (u *Update) SetSchedule(next schedule.Schedule) {
	before := u.Calendar
	if next == before.Schedule {
		return
	}
	u.Calendar = Calendar{Schedule: next}
	if next.Cron != "" || u.Key.Generation == 0 && !next.IsZero() {
		u.Calendar.From = u.now
	} else if next.SameTimes(before.Schedule) {
		u.Calendar.From = before.From // a pause does not bring back a turn that was skipped
	}
	if r := u.rotationIn(AwaitingKey); r != nil {
		r.Scheduled = false
	}
}

func (u *Update) followSchedule() {
	due := u.NextRotation()
	if due.IsZero() {
		return
	}
	if u.waitUntil(due) {
		u.remindAhead(due)
		return
	}
	r := u.rotationIn(AwaitingKey)
	opened := r != nil && r.Scheduled
	if opened || u.Calendar.Problem != "" {
		u.remindOverdue(r, due)
	}
	if !opened && !u.callsIssuer(r) && !u.scheduleWaitsForKey() {
		u.lease(&u.Calendar.Preflight, Step{Kind: OpenScheduled})
	}
}

func (s *Shop) callsIssuer(awaiting *Rotation) bool {
	return s.keyIn(Requested) != nil || awaiting != nil && awaiting.Call != nil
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
func (u *Update) remindAhead(due time.Time) {
	if u.Issuer != "" {
		return
	}
	for _, ahead := range u.settings.Reminders {
		if at := due.Add(-ahead); !u.waitUntil(at) && at.After(later(u.Calendar.RemindedAt, u.countsFrom())) {
			u.Calendar.RemindedAt = u.now
			u.raise(EventRotationDue, nil, "A rotation is due in %s, on %s. %s", schedule.FormatDuration(due.Sub(u.now)), due.Format(time.DateOnly), u.expiryNote()+u.warnAndInstruct())
		}
	}
}

func (u *Update) remindOverdue(r *Rotation, due time.Time) {
	if u.waitUntil(later(due, u.Calendar.RemindedAt).Add(schedule.Day)) {
		return
	}
	u.Calendar.RemindedAt = u.now
	u.wakeAt(u.now.Add(schedule.Day))
	advice := u.instructions()
	if u.Calendar.Problem != "" {
		advice = sentences(u.Calendar.Problem)
	}
	u.raise(EventRotationOverdue, r, "The rotation is %s overdue. %s", schedule.FormatDuration(u.now.Sub(due)), u.expiryNote()+advice)
}

// RecordScheduledPreflight opens the rotation that is due, if its preflight has passed.
func (u *Update) RecordScheduledPreflight(seen *Shop, preflight Preflight) {
	if open := u.rotationIn(AwaitingKey); !u.NextRotation().Equal(seen.NextRotation()) || open != nil && open.Scheduled || u.scheduleWaitsForKey() {
		u.Calendar.Preflight = Attempt{}
		return
	}
	if preflight.Err() == nil && u.FromBackup() {
		u.Calendar.Preflight.retry(u.now, time.Minute, 0)
		if u.Calendar.Preflight.Failures < failuresBeforeReport {
			return // a check is on its way
		}
		preflight.Problems = []string{
			"the shop was restored from a backup, and not every location has been searched for a newer key",
		}
	}
	if failed := preflight.Err(); failed != nil {
		if u.Calendar.Problem == "" {
			u.Calendar.RemindedAt = u.now
			u.raise(EventRotationStalled, nil, `A rotation is due, but %s. It is tried again every minute. To skip this turn, run "keyrelay cancel %s".`, failed, u.Name)
		}
		u.Calendar.Problem = failed.Error()
		u.Calendar.Preflight.retry(u.now, time.Minute, 0)
		return
	}
	r := u.openRotation(BySchedule, Request{By: System})
	r.Scheduled = true
	u.Calendar.Preflight = Attempt{}
	u.Calendar.Problem = ""
	u.Calendar.RemindedAt = u.now
	u.recordPreflight(r, preflight)
	if u.Issuer == "" {
		u.raise(EventRotationDue, r, "A rotation is due now, and preflight has passed. %s", u.expiryNote()+u.warnAndInstruct())
	}
}
