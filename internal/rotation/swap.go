package rotation

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/providers"
)

// maxReads bounds one swap's rounds against other writers and stale reads.
const maxReads = 6

// A finding is what one swap left a location as.
type finding struct {
	state   LocationState
	problem string
	version providers.Version

	differed   bool       // it held something other than the current key
	wrote      bool       // a write was sent, whether or not it landed
	adopt      apikey.Key // it holds a live key, and ours is dead
	retryAfter time.Duration
}

// swap brings a location to the current generation, and records the result. A
// first try, a retry, recovery after a crash and the repair of drift are all this.
func (e *Engine) swap(ctx context.Context, s *Shop, l *Location) {
	// A check and a retry may meet here, and two writes would make two versions.
	_ = e.share(ctx, fmt.Sprint("swap ", s.Name, " ", l.Address, " ", l.Round), func(ctx context.Context) error {
		var f finding
		// So may two rounds for one key. Each needs a finding of its own.
		e.inTurn(fmt.Sprint("bring ", s.Name, " ", l.Address, " ", s.Key.Generation), func() {
			if err := e.bring(ctx, s, l, &f); err != nil {
				f.state, f.problem = Failing, err.Error()
			}
		})
		e.report(s.Name, func(now *Shop) { e.record(now, s.Key.Generation, l, f) })
		return nil
	})
}

// bring reads, decides and writes until a read shows the key.
func (e *Engine) bring(ctx context.Context, s *Shop, l *Location, f *finding) error {
	var replaced *providers.Snapshot // by a write that reported success
	var writeErr error
	for try := range maxReads {
		found, err := e.read(ctx, s, l)
		switch {
		case err != nil:
			return err
		case found.Content == providers.HoldsKey && found.Key.Fingerprint() == s.Key.Fingerprint:
			f.state, f.version = Verified, found.Version
			if !s.Key.FromBackup { // else currentKey has to see the other locations first
				e.keys.offer(s.Name, found.Key)
			}
			return nil
		case writeErr != nil:
			return writeErr // and the read shows that it did not land
		case found.Content == providers.Hidden && (replaced != nil || s.Key.Generation > 0 && !s.lacksKey(l)):
			f.state = Written
			return nil
		case replaced != nil && found.Version == replaced.Version && found.Key.Equal(replaced.Key):
			pause(ctx, 25*time.Millisecond<<try) // a stale read
			continue
		}

		f.differed = true
		if !e.mayReplace(ctx, s, l, found.Value, f) {
			return nil
		}
		key, err := e.currentKey(ctx, s)
		if err != nil {
			return err
		}
		// After the read and before the write: if a newer key is committed later
		// than this, its write and ours cannot both pass their condition.
		if head, err := e.Ledger.Head(ctx, s.Name); err != nil || !head.SameKey(s.Head()) {
			f.state = Pending
			return err
		}
		f.wrote, replaced = true, nil
		if err := found.Replace(ctx, key, string(s.Key.Rotation)); err == nil {
			replaced = &found
		} else if !errors.Is(err, providers.ErrConflict) {
			writeErr = err
		}
	}
	return errors.New("the key does not read back yet: reads lag, or another writer keeps changing the secret")
}
