package rotation

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
)

// issuerKeyGrace is how long an issuer's key is kept although it is rejected: the
// vendor may be slow to know it, and it exists nowhere else.
const issuerKeyGrace = 5 * time.Minute

// A Call is a shop's dealings with its issuer. Each call kills the shop's key,
// so it is the one step that must not simply be repeated. It is recorded before it
// is made. If its outcome is unknown, it is repeated only when the old key, which
// worked just before it, has died: until then it may yet land, and would kill the
// key of the next call.
type Call struct {
	Serial     Serial     `json:"serial,omitempty"`
	Rotation   RotationID `json:"rotation"`
	State      callState  `json:"state"`
	Generation Generation `json:"generation"` // of the key that it replaces
	Count      int        `json:"count,omitempty"`
	Next       Attempt    `json:"next,omitzero"`
	KeyWorked  bool       `json:"key_worked,omitempty"` // so the old key's death shows that the call has landed
	Unsent     bool       `json:"unsent,omitempty"`     // the last try did not reach the issuer
	Reported   bool       `json:"reported,omitempty"`   // a person has been asked for
	Failure    string     `json:"failure,omitempty"`
}

type callState string

const (
	callWanted    callState = "wanted"
	callPrepared  callState = "prepared"  // only until the end of the transaction
	callUnderWay  callState = "under_way" // until Next.At at the latest
	callUnsettled callState = "unsettled"
)

func (p *plan) advanceCall() {
	call := p.Call
	if call == nil {
		return
	}
	p.Busy = true
	if call.State == callUnderWay && p.due(call.Next.At) {
		call.interrupt()
	}
	r := p.Rotation(call.Rotation)
	switch {
	case call.State == callUnderWay:
	case r == nil || !r.State.Open() || p.Key.Generation != call.Generation || p.Issuer == "":
		p.endCall()
		return
	case p.keyOnItsWay() != nil:
		// Someone has brought a key, which another call would kill.
		if call.State == callPrepared {
			call.State, call.Next.At = callWanted, never
		}
	case call.State == callWanted:
		p.claim(&call.Next, func(ctx context.Context) { p.e.prepareCall(ctx, p.Shop) })
	case call.State == callPrepared:
		call.State = callUnderWay
		call.Next.At = p.now.Add(p.e.Issuers[p.Issuer].Timeout + lease)
		call.Count++
		p.due(call.Next.At)
		if !call.Unsent {
			p.note(r, EntryIssuer, "calling %s", p.Issuer)
		}
		p.steps = append(p.steps, func(ctx context.Context) { p.e.callIssuer(ctx, p.Shop) })
	case call.KeyWorked:
		p.claim(&call.Next, func(ctx context.Context) { p.e.settleCall(ctx, p.Shop) })
	case !call.Reported:
		p.giveUpOnCall(r, "the old key was not known to work before it")
	}
	if r != nil {
		r.Issuing = r.State == AwaitingKey && !call.Reported
	}
}

// wantCall has the issuer bring a rotation's key. A call that is not settled yet
// passes to that rotation, and no other is made.
func (s *Shop) wantCall(r *Rotation) {
	if s.Call == nil {
		r.Problem = ""
		s.Call = &Call{Serial: s.nextSerial(), State: callWanted, Generation: s.Key.Generation}
	}
	s.Call.Rotation = r.ID
	if s.Call.State == callUnsettled && s.Call.Reported {
		s.Call.KeyWorked = false // a person is about to kill it
	}
}

// isStill reports whether nothing has become of a call since a step saw it.
func (c *Call) isStill(seen *Call) bool {
	return c != nil && c.Serial == seen.Serial && c.Count == seen.Count && c.State == seen.State
}

func (c *Call) interrupt() {
	c.State = callUnsettled
	c.Next = Attempt{}
	c.Failure = "the server stopped during the call"
}

func (s *Shop) endCall() {
	if r := s.Rotation(s.Call.Rotation); r != nil {
		r.Issuing = false
	}
	s.Call = nil
}

// prepareCall finds out whether the old key works just before a call.
func (e *Engine) prepareCall(ctx context.Context, seen *Shop) {
	var failed *PreflightError
	// The issuer may have been away for long, and the old key is still alive.
	if seen.Call.Unsent && !seen.Rotation(seen.Call.Rotation).Forced {
		_, failed = e.preflight(ctx, seen, 0)
	}
	answer := e.probeCurrent(ctx, seen, Urgent)
	e.report(seen.Name, func(s *Shop) {
		call := s.Call
		if !call.isStill(seen.Call) || !s.SameKey(seen) {
			return
		}
		s.applyVerdict(answer)
		switch {
		case failed != nil:
			s.callNotSent(fmt.Errorf("%w: %w", ErrNotSent, failed))
		case call.Count > 0 && answer.Verdict == KeyAccepted:
			call.State, call.Next = callUnsettled, Attempt{} // so the last call has not landed after all
		default:
			call.State, call.KeyWorked = callPrepared, answer.Verdict == KeyAccepted
		}
	})
}

// callIssuer makes the call, and does not return until its result is durable.
func (e *Engine) callIssuer(ctx context.Context, seen *Shop) {
	key, callErr := e.askIssuer(ctx, seen)
	var sealed SealedKey
	if !key.IsZero() {
		sealed = e.seal(key)
	}
	e.saveWithRetry(seen.Name, func(s *Shop) error {
		ours := s.Call != nil && s.Call.Serial == seen.Call.Serial && s.Call.Count == seen.Call.Count
		if !key.IsZero() && s.GenerationOf(key.Fingerprint()) == 0 {
			s.saveKey(sealed, ByRequest, Request{By: Principal("issuer:" + seen.Issuer)}).KeepUntil = s.now.Add(issuerKeyGrace)
			if ours {
				s.endCall()
			}
		} else if ours {
			s.callFailed(callErr)
		}
		return nil
	})
}

// saveWithRetry saves an issuer's reply, which exists nowhere else. It keeps trying while
// the database is away, and for one lease more once the engine is closing.
func (e *Engine) saveWithRetry(name Name, save func(*Shop) error) {
	var giveUp time.Time
	for giveUp.IsZero() || time.Now().Before(giveUp) {
		ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
		_, err := e.update(ctx, name, save)
		cancel()
		if err == nil || errors.Is(err, ErrNoShop) {
			return
		}
		e.Log.Error("the issuer's reply is not saved yet; do not stop this server", "shop", name, "error", err)
		if e.life.Err() != nil && giveUp.IsZero() {
			giveUp = time.Now().Add(lease)
		}
		time.Sleep(tick)
	}
}

func (e *Engine) askIssuer(ctx context.Context, s *Shop) (apikey.Key, error) {
	issuer, ok := e.Issuers[s.Issuer]
	if !ok {
		return apikey.Key{}, fmt.Errorf("%w: the server's configuration has no issuer %q", ErrNotSent, s.Issuer)
	}
	// Not even shutdown cuts the call short.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), issuer.Timeout)
	defer cancel()
	return issuer.Issue(ctx, IssueRequest{Shop: s.Name, Account: s.Account, Rotation: s.Call.Rotation})
}

func (s *Shop) callFailed(err error) {
	if err == nil {
		err = errors.New("it returned a key that the shop already had")
	}
	call, r := s.Call, s.Rotation(s.Call.Rotation)
	if r == nil || s.Key.Generation != call.Generation {
		s.endCall()
		return
	}
	if errors.Is(err, ErrNotSent) {
		call.Count--
		s.callNotSent(err)
		return
	}
	s.noteProblem(r, EntryIssuer, "the call to the issuer failed: "+err.Error())
	call.State, call.Next, call.Failure = callUnsettled, Attempt{}, r.Problem
	call.Reported = call.Reported && !call.Unsent // what people were told no longer holds
	call.Unsent = false
}

func (s *Shop) callNotSent(err error) {
	call, r := s.Call, s.Rotation(s.Call.Rotation)
	s.noteProblem(r, EntryIssuer, "the call to the issuer failed: "+err.Error())
	call.State, call.Unsent, call.Failure = callWanted, true, r.Problem
	call.Next.retry(s.now, time.Minute, 0)
	if call.Next.Failures > 2 {
		s.askForPerson(r, call.Failure+"; it is tried again every minute")
	}
}

// settleCall finds out from the old key whether a call was carried out.
func (e *Engine) settleCall(ctx context.Context, seen *Shop) {
	answer, lane := ProbeResult{Verdict: KeyUnknown}, Urgent
	if seen.Call.Reported {
		lane = Background
	}
	if key, err := e.currentKey(ctx, seen); err == nil {
		answer = e.probeAndConfirm(ctx, seen, key, lane)
	}
	e.report(seen.Name, func(s *Shop) {
		call := s.Call
		if !call.isStill(seen.Call) || !call.KeyWorked || !s.SameKey(seen) {
			return
		}
		s.applyVerdict(answer)
		r := s.Rotation(call.Rotation)
		if answer.Verdict != KeyRejected {
			s.giveUpOnCall(r, "the old key is not known to be dead")
			call.Next.retry(s.now, time.Minute, answer.RetryAfter)
			return
		}
		s.note(r, EntryIssuer, "the old key has died, so the call was carried out and its key is lost; asking again")
		call.State, call.Next, call.Reported = callWanted, Attempt{}, false
	})
}

// giveUpOnCall leaves a call whose outcome is unknown to a person.
func (s *Shop) giveUpOnCall(r *Rotation, why string) {
	s.askForPerson(r, fmt.Sprintf(`%s; %s, so the call may yet be carried out and is not repeated. Once it cannot, "keyrelay cancel %s" allows another`, s.Call.Failure, why, s.Name))
}

func (s *Shop) askForPerson(r *Rotation, problem string) {
	s.noteProblem(r, EntryIssuer, problem)
	if !s.Call.Reported {
		s.Call.Reported = true
		s.raise(EventRotationStalled, r, "%s %s", sentences(problem), s.instructions())
	}
}
