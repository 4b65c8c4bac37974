package rotation

import (
	"time"

	"github.com/keyrelay/keyrelay/internal/redact"
)

// record applies what a swap for a generation found at a location.
func (e *Engine) record(s *Shop, generation Generation, seen *Location, f SyncResult) {
	l := s.Location(seen.Address)
	if l == nil {
		return
	}
	if l.Round != seen.Round {
		// Where writes have no condition, an old key may have landed on the new.
		if f.Wrote && generation != s.Key.Generation {
			s.requireWrite(l)
			e.resealCurrent(s)
		}
		return
	}
	before := l.LocationStatus
	problem := redact.Line(f.Problem)
	l.State, l.Problem = f.State, problem
	if f.State == LocationVerified || f.State == LocationWritten {
		l.Holds = generation
		l.Version = f.Version
		l.Fingerprint = s.Key.Fingerprint
		l.Sync = Attempt{}
	} else {
		if f.Differed {
			l.Holds = 0
			e.resealCurrent(s)
		}
		l.Sync.retry(s.now, l.longestWait(), f.RetryAfter)
	}
	if !f.Adopt.IsZero() {
		s.saveKey(e.seal(f.Adopt), ByAdoption, Request{By: System, Reason: "found in " + l.String()})
	} else if s.HasUsableKey() && f.Differed && (f.State == LocationDrifted || before.Holds == generation) {
		s.reportDrift(l)
	}
	if r := s.Rotation(s.Key.Rotation); r != nil && r.State.spreading() && (before.State != l.State || before.Problem != problem) {
		s.note(r, EntryStore, "%s %s", l, describe(l))
	}
	if !s.LacksKey(l) && problem == "" {
		l.Required, l.Reported = false, false
	}
}

// requireWrite marks a location as waiting for the current key, whatever steps under way
// go on to report.
func (s *Shop) requireWrite(l *Location) {
	if !s.LacksKey(l) {
		l.Holds = 0
	}
	l.State = LocationPending
	l.Problem = ""
	l.Required = true
	l.Round = s.nextSerial()
	l.Sync = Attempt{}
}

func (l *Location) longestWait() time.Duration {
	switch {
	case l.State == LocationDrifted:
		return time.Minute // each try costs a probe
	case l.Required:
		return urgentBackOff
	}
	return routineBackOff
}

func (s *Shop) reportDrift(l *Location) {
	if l.Reported {
		return
	}
	l.Reported = true
	if l.Problem == "" {
		s.raise(EventStoreDrifted, nil, "%s had lost the current key, and was repaired.", l)
	} else {
		s.raise(EventStoreDrifted, nil, "%s does not have the current key: %s.", l, l.Problem)
	}
}

func describe(l *Location) string {
	if l.Problem == "" {
		return string(l.State)
	}
	return string(l.State) + ": " + l.Problem
}
