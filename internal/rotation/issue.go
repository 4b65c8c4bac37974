package rotation

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
)

const (
	// maxCalls bounds the calls for one rotation that may have been carried out.
	maxCalls = 3
	// issuerPatience is how long an issuer's key is kept although it is rejected:
	// the vendor may be slow to know it, and it exists nowhere else.
	issuerPatience = 5 * time.Minute
)

// A Call is a shop's dealings with its issuer. Each call kills the shop's key,
// so it is the one step that must not simply be repeated: it is recorded before
// it is made, and a call with no known outcome is settled by probing the old key.
type Call struct {
	Rotation   ID         `json:"rotation"`
	State      callState  `json:"state"`
	Generation Generation `json:"generation"` // of the key that it replaces
	Count      int        `json:"count,omitempty"`
	Next       Attempt    `json:"next,omitzero"`
	Unsent     bool       `json:"unsent,omitempty"`   // the last try did not reach the issuer
	Reported   bool       `json:"reported,omitempty"` // a person has been asked for
	Failure    string     `json:"failure,omitempty"`
}

type callState string

const (
	callWanted    callState = "wanted"
	callUnderWay  callState = "under_way" // until Next.At at the latest
	callUnsettled callState = "unsettled"
)

func (p *plan) issue() {
	call := p.Call
	if call == nil {
		return
	}
	p.Busy = true
	if call.State == callUnderWay && p.due(call.Next.At) {
		call.interrupt()
	}
	r := p.rotation(call.Rotation)
	switch {
	case call.State == callUnderWay:
	case r == nil || !r.State.Open() || p.Key.Generation != call.Generation || p.Issuer == "":
		p.endCall()
		return
	case p.rotationIn(Probing) != nil:
		// Someone has brought a key, which another call would kill.
	case call.State == callUnsettled:
		p.claim(&call.Next, func(ctx context.Context) { p.e.settleCall(ctx, p.Shop) })
	case p.due(call.Next.At):
		call.State = callUnderWay
		call.Next.At = p.now.Add(p.e.Issuers[p.Issuer].Timeout + lease)
		call.Count++
		p.due(call.Next.At)
		if !call.Unsent {
			p.note(r, StepIssuer, "calling %s", p.Issuer)
		}
		p.steps = append(p.steps, func(ctx context.Context) { p.e.callIssuer(ctx, p.Shop) })
	}
	if r != nil {
		r.Issuing = r.State == AwaitingKey && !call.Reported
	}
}

func (c *Call) interrupt() {
	c.State = callUnsettled
	c.Next = Attempt{}
	c.Failure = "the server stopped during the call"
}

func (s *Shop) endCall() {
	if r := s.rotation(s.Call.Rotation); r != nil {
		r.Issuing = false
	}
	s.Call = nil
}

// callIssuer makes the call, and does not return until its result is durable.
func (e *Engine) callIssuer(ctx context.Context, seen *Shop) {
	key, callErr := e.askIssuer(ctx, seen)
	var sealed SealedKey
	if !key.IsZero() {
		sealed = e.seal(key)
	}
	e.insist(seen.Name, func(s *Shop) error {
		ours := s.Call != nil && s.Call.Rotation == seen.Call.Rotation && s.Call.Count == seen.Call.Count
		if !key.IsZero() && s.generationOf(key.Fingerprint()) == 0 {
			s.take(sealed, ByRequest, Request{}).KeepUntil = s.now.Add(issuerPatience)
			if ours {
				s.endCall()
			}
		} else if ours {
			s.callFailed(callErr)
		}
		return nil
	})
}

// insist saves an issuer's reply, which exists nowhere else. It keeps trying while
// the database is away, and for one lease more once the engine is closing.
func (e *Engine) insist(name ShopName, save func(*Shop) error) {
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
	// The issuer may have been away for long, and the old key is still alive.
	if r := s.rotation(s.Call.Rotation); s.Call.Unsent && !r.Forced {
		if _, failed := e.preflight(ctx, s, 0); failed != nil {
			return apikey.Key{}, fmt.Errorf("%w: %w", ErrNotSent, failed)
		}
		// A person has been asked for, and may have brought a key during preflight.
		now, err := e.Ledger.Shop(ctx, s.Name)
		if err != nil || now.Head() != s.Head() || now.rotationIn(Probing) != nil || now.rotation(r.ID) == nil {
			return apikey.Key{}, fmt.Errorf("%w: the call was no longer sure to be wanted", ErrNotSent)
		}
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
	call, r := s.Call, s.rotation(s.Call.Rotation)
	if r == nil || s.Key.Generation != call.Generation {
		s.endCall()
		return
	}
	s.hold(r, StepIssuer, "the call to the issuer failed: "+err.Error())
	call.Failure = r.Problem
	call.Unsent = errors.Is(err, ErrNotSent)
	if !call.Unsent {
		call.State, call.Next = callUnsettled, Attempt{}
		return
	}
	call.State = callWanted
	call.Count--
	call.Next.retry(s.now, time.Minute, 0)
	if call.Next.Failures > 2 {
		s.askForPerson(r, call.Failure+"; it is tried again every minute")
	}
}

// settleCall finds out from the old key whether a call was carried out.
func (e *Engine) settleCall(ctx context.Context, seen *Shop) {
	answer, lane := Answer{Verdict: None}, Urgent
	if seen.Call.Reported {
		lane = Background
	}
	if key, err := e.currentKey(ctx, seen); err == nil {
		answer = e.probeAndConfirm(ctx, seen, key, lane)
	} else if errors.Is(err, ErrKeyUnavailable) {
		answer = Answer{Verdict: Unknown}
	}
	e.report(seen.Name, func(s *Shop) {
		call, r := s.Call, s.rotation(seen.Call.Rotation)
		if call == nil || r == nil || call.State != callUnsettled || call.Count != seen.Call.Count || s.Head() != seen.Head() {
			return
		}
		s.applyVerdict(answer)
		switch {
		case answer.Verdict == Rejected && call.Count < maxCalls:
			s.note(r, StepIssuer, "the old key is dead, so the call was carried out and its key is lost; asking again")
			call.State = callWanted
			call.Next = Attempt{At: s.now.Add(time.Duration(call.Count-1) * 2 * time.Second)}
			call.Reported = false
		case answer.Verdict == Rejected:
			s.askForPerson(r, fmt.Sprintf("%s; the old key is dead, and %d calls brought no new one", call.Failure, call.Count))
			s.endCall()
		default:
			s.askForPerson(r, call.Failure+"; the old key is not known to be dead, so the call may yet be carried out and is not repeated")
			call.Next.retry(s.now, time.Minute, answer.RetryAfter)
		}
	})
}

func (s *Shop) askForPerson(r *Rotation, problem string) {
	s.hold(r, StepIssuer, problem)
	if !s.Call.Reported {
		s.Call.Reported = true
		s.raise(RotationStalled, r, "%s %s", sentences(problem), s.instructions())
	}
}
