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

// A Request asks for a rotation.
type Request struct {
	Reason string
	// Force overrides an unknown verdict or a failed preflight, never a rejection.
	Force bool
}

// Submit takes a new key. When it returns without an error the key is durable,
// and the rest follows by itself. Unchanged reports that it is the current key.
func (e *Engine) Submit(ctx context.Context, name ShopName, key apikey.Key, request Request) (r *Rotation, unchanged bool, err error) {
	sealed := e.seal(key)
	// A caller who hangs up may not have kept the key.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	_, err = e.update(ctx, name, func(s *Shop) error {
		r = s.rotationOf(sealed.Fingerprint)
		if r == nil && s.pendingKeys() >= maxPending {
			return fmt.Errorf("%w: %d keys await a verdict; this one was not saved", ErrTooMany, maxPending)
		}
		r = s.take(sealed, ByRequest, request)
		unchanged = r.State != Probing
		return nil
	})
	return r, unchanged, err
}

func (e *Engine) seal(key apikey.Key) SealedKey {
	return SealedKey{key.Fingerprint(), e.Sealer.SealKey(key)}
}

// take gives a key to the rotation that awaits one, or to a new one. A key that
// is pending or current already keeps the rotation it has.
func (s *Shop) take(key SealedKey, trigger Trigger, request Request) *Rotation {
	if r := s.rotationOf(key.Fingerprint); r != nil {
		if r.State == Probing && request.Force && !r.Force {
			r.Force = true
			r.Submitted = s.nextSerial()
			r.Probe = Attempt{}
			s.note(r, StepReceived, "key %s sent again, with force", key.Fingerprint)
		}
		return r
	}
	r := s.rotationIn(AwaitingKey)
	if r == nil || trigger == Adopted || trigger == Restored {
		r = s.newRotation(trigger, "")
	}
	r.State = Probing
	r.Problem = ""
	r.Reason = cmp.Or(redact.Line(request.Reason), r.Reason)
	r.Candidate = Candidate{Fingerprint: key.Fingerprint, Sealed: key.Box, Submitted: s.nextSerial(), ReceivedAt: s.now, Force: request.Force}
	s.note(r, StepReceived, "key %s sealed and saved", key.Fingerprint)
	return r
}

// rotationOf returns the rotation of a key that is pending, or current and not
// known to be dead.
func (s *Shop) rotationOf(fingerprint apikey.Fingerprint) *Rotation {
	if fingerprint == s.Key.Fingerprint && s.hasUsableKey() {
		return s.rotation(s.Key.Rotation)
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
