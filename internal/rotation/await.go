package rotation

import (
	"context"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
)

// Await returns a rotation once until holds for it, or as it stands when wait
// has passed or ctx has ended.
func (e *Engine) Await(ctx context.Context, r *Rotation, wait time.Duration, until func(*Rotation) bool) *Rotation {
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	for ctx.Err() == nil && !until(r) {
		changed, stop := e.Ledger.Watch(r.Shop, AnyChange)
		if latest, err := e.Ledger.Rotation(ctx, r.ID); err == nil {
			r = latest
		}
		if !until(r) {
			select {
			case <-changed:
			case <-ctx.Done():
			}
		}
		stop()
	}
	return r
}

// NeedsNoWait reports whether a rotation has ended or waits for a person.
func (r *Rotation) NeedsNoWait() bool { return !r.State.Open() || r.State == AwaitingKey && !r.Issuing }

// TurnedDown reports whether a key that was submitted to this rotation was turned
// down. The rotation may have gone on to take another.
func (r *Rotation) TurnedDown(key apikey.Fingerprint) bool {
	return r.State == Rejected || r.Fingerprint != key
}

// HasNews is a condition for Await: the timeline has more than seen entries, or
// is complete.
func HasNews(seen int) func(*Rotation) bool {
	return func(r *Rotation) bool { return len(r.Timeline) > seen || !r.State.Open() }
}
