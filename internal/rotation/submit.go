package rotation

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/redact"
)

// maxPending bounds the keys of one shop that await a verdict.
const maxPending = 100

// A Request asks for a rotation, or for its end.
type Request struct {
	By     Principal
	Reason string
	// Force overrides an unknown verdict or a failed preflight, never a rejection.
	Force bool
}

// Submit takes a new key. When it returns without an error the key is durable,
// and the rest follows by itself. Unchanged reports that it is the current key.
func (e *Engine) Submit(ctx context.Context, name Name, key apikey.Key, request Request) (r *Rotation, unchanged bool, err error) {
	sealed := e.seal(key)
	// A caller who hangs up may not have kept the key.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	_, err = e.update(ctx, name, func(s *Shop) error {
		r = s.rotationOf(sealed.Fingerprint)
		if r == nil && s.pendingKeys() >= maxPending {
			return fmt.Errorf(`%w: %d keys await a verdict, so this one was not saved; drop one with "keyrelay cancel %s --force"`, ErrTooMany, maxPending, name)
		}
		r = s.saveKey(sealed, ByRequest, request)
		unchanged = r.State != Probing
		return nil
	})
	return r, unchanged, err
}

func (e *Engine) seal(key apikey.Key) SealedKey {
	return SealedKey{key.Fingerprint(), e.Sealer.SealKey(key)}
}

// saveKey gives a key to the rotation that awaits one, or to a new one. A key that
// is pending or current already keeps the rotation it has.
func (s *Shop) saveKey(key SealedKey, trigger Trigger, request Request) *Rotation {
	if r := s.rotationOf(key.Fingerprint); r != nil {
		s.probeNow(r, request)
		return r
	}
	r := s.rotationIn(AwaitingKey)
	if r == nil || trigger == ByAdoption || trigger == ByFallback {
		r = s.newRotation(trigger, request)
	}
	r.State = Probing
	r.Problem = ""
	r.Reason = cmp.Or(redact.Line(request.Reason), r.Reason)
	r.Candidate = Candidate{Fingerprint: key.Fingerprint, Sealed: key.Box, Submitted: s.nextSerial(), SubmittedBy: request.By, ReceivedAt: s.now, Force: request.Force}
	s.note(r, EntryReceived, "key %s from %s sealed and saved", key.Fingerprint, request.By)
	return r
}

// probeNow cuts short the wait of a key that has no verdict, because someone has
// sent it again. Keyrelay's own finding it again in a store is no reason to.
func (s *Shop) probeNow(r *Rotation, request Request) {
	switch {
	case request.By == System:
	case r.State != Probing:
		s.Key.Probe = Attempt{}
	case request.Force && !r.Force:
		r.Force, r.Submitted, r.Probe = true, s.nextSerial(), Attempt{}
		s.note(r, EntryReceived, "key %s sent again by %s, with force", r.Fingerprint, request.By)
	case r.Probe.Failures > 0:
		r.Probe = Attempt{}
	}
}

// keyOnItsWay returns the rotation of a submitted key that may be about to become
// current, and that a new key would kill.
func (s *Shop) keyOnItsWay() *Rotation {
	return find(s.Rotations, func(r *Rotation) bool { return r.State == Probing && !r.Stuck })
}

// Overtaken reports whether a key that was submitted after r's is current, and works.
func (s *Shop) Overtaken(r *Rotation) bool {
	return s.Key.Submitted > r.Submitted && s.Key.Status == KeyAccepted
}

// rotationOf returns the rotation of a key that is pending, or current and not
// known to be dead.
func (s *Shop) rotationOf(fingerprint apikey.Fingerprint) *Rotation {
	if fingerprint == s.Key.Fingerprint && s.HasUsableKey() {
		return s.Rotation(s.Key.Rotation)
	}
	return find(s.Rotations, func(r *Rotation) bool { return r.State == Probing && r.Fingerprint == fingerprint })
}

func (s *Shop) pendingKeys() (n int) {
	for _, r := range s.Rotations {
		if r.State == Probing {
			n++
		}
	}
	return n
}
