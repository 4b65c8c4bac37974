package rotation

import (
	"time"

	"github.com/keyrelay/keyrelay/internal/redact"
)

// record applies what a swap for a generation found at a location.
func (e *Engine) record(s *Shop, generation Generation, seen *Location, f finding) {
	l := s.location(seen.Address)
	if l == nil {
		return
	}
	if l.Round != seen.Round {
		// Where writes have no condition, an old key may have landed on the new.
		if f.wrote && generation != s.Key.Generation {
			s.owe(l)
			e.resealCurrent(s)
		}
		return
	}
	before := l.LocationStatus
	problem := redact.Line(f.problem)
	l.State, l.Problem = f.state, problem
	if f.state == Verified || f.state == Written {
		l.Holds = generation
		l.Version = f.version
		l.Fingerprint = s.Key.Fingerprint
		l.Swap = Attempt{}
	} else {
		if f.differed {
			l.Holds = 0
			e.resealCurrent(s)
		}
		l.Swap.retry(s.now, l.longestWait(), f.retryAfter)
	}
	if !f.adopt.IsZero() {
		s.take(e.seal(f.adopt), Adopted, Request{By: System, Reason: "found in " + l.String()})
	} else if s.hasUsableKey() && f.differed && (f.state == Drifted || before.Holds == generation) {
		s.reportDrift(l)
	}
	if r := s.rotation(s.Key.Rotation); r != nil && r.State.spreading() && (before.State != l.State || before.Problem != problem) {
		s.note(r, StepStore, "%s %s", l, describe(l))
	}
	if !s.lacksKey(l) && problem == "" {
		l.Owed, l.Reported = false, false
	}
}

// owe marks a location as waiting for the current key, whatever steps under way
// go on to report.
func (s *Shop) owe(l *Location) {
	if !s.lacksKey(l) {
		l.Holds = 0
	}
	l.State = Pending
	l.Problem = ""
	l.Owed = true
	l.Round = s.nextSerial()
	l.Swap = Attempt{}
}

func (l *Location) longestWait() time.Duration {
	switch {
	case l.State == Drifted:
		return time.Minute // each try costs a probe
	case l.Owed:
		return duringOutage
	}
	return atLeisure
}

func (s *Shop) reportDrift(l *Location) {
	if l.Reported {
		return
	}
	l.Reported = true
	if l.Problem == "" {
		s.raise(StoreDrifted, nil, "%s had lost the current key, and was repaired.", l)
	} else {
		s.raise(StoreDrifted, nil, "%s does not have the current key: %s.", l, l.Problem)
	}
}

func describe(l *Location) string {
	if l.Problem == "" {
		return string(l.State)
	}
	return string(l.State) + ": " + l.Problem
}
