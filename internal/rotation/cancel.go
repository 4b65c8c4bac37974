package rotation

import (
	"context"
	"fmt"
)

// Cancel ends a rotation that awaits a key. If the schedule is due, it skips this
// turn. With Force it also ends one whose key awaits a verdict, and drops that key.
func (e *Engine) Cancel(ctx context.Context, id RotationID, request Request) (*Rotation, error) {
	seen, err := e.Ledger.Rotation(ctx, id)
	if err != nil {
		return nil, err
	}
	r := seen
	_, err = e.update(ctx, seen.Shop, func(s *Shop) error {
		switch r = s.Rotation(id); {
		case r == nil:
			return fmt.Errorf("%w; this one has ended", ErrNotCancellable)
		case r.State == AwaitingKey:
			s.cancel(r, request.By)
		case r.State != Probing:
			return fmt.Errorf("%w; this one is %s", ErrNotCancellable, r.State)
		case !request.Force:
			return fmt.Errorf("%w; this one is probing, and its key may be the only copy of one that works. An admin can drop it with force", ErrNotCancellable)
		default:
			s.end(r, Cancelled, fmt.Sprintf("cancelled by %s with force, and key %s was dropped without a verdict", request.By, r.Fingerprint))
		}
		return nil
	})
	return r, err
}

// Skip cancels the turn of the schedule that is due, even if preflight fails and so
// no rotation has opened for it. It returns the record of that turn.
func (e *Engine) Skip(ctx context.Context, name Name, by Principal) (r *Rotation, err error) {
	_, err = e.update(ctx, name, func(s *Shop) error {
		if !s.isDue() {
			return fmt.Errorf("%w, and none is due", ErrNotCancellable)
		}
		r = s.open(BySchedule, Request{By: System})
		s.cancel(r, by)
		return nil
	})
	return r, err
}

func (s *Shop) cancel(r *Rotation, by Principal) {
	why := fmt.Sprintf("cancelled by %s before a key came", by)
	if s.isDue() {
		why += "; this turn of the schedule is skipped"
		s.Calendar.From = s.now
		s.Calendar.Preflight, s.Calendar.Problem = Attempt{}, ""
	}
	s.end(r, Cancelled, why)
}
