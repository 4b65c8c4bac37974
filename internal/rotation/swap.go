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

// A SyncResult is what one swap left a location as.
type SyncResult struct {
	State   LocationState
	Problem string
	Version providers.Version

	Differed   bool       // it held something other than the current key
	Wrote      bool       // a write was sent, whether or not it landed
	Adopt      apikey.Key // it holds a live key, and ours is dead
	RetryAfter time.Duration
}

// syncLocation brings a location to the current generation, and records the result. A
// first try, a retry, recovery after a crash and the repair of drift are all this.
func (e *Engine) syncLocation(ctx context.Context, s *Shop, l *Location) {
	// A check and a retry may meet here, and two writes would make two versions.
	_ = e.runShared(ctx, fmt.Sprint("swap ", s.Name, " ", l.Address, " ", l.Round), func(ctx context.Context) error {
		var f SyncResult
		// So may two rounds for one key. Each needs a finding of its own.
		e.runExclusive(fmt.Sprint("bring ", s.Name, " ", l.Address, " ", s.Key.Generation), func() {
			if err := e.writeUntilReadBack(ctx, s, l, &f); err != nil {
				f.State, f.Problem = LocationFailing, err.Error()
			}
		})
		e.report(s.Name, func(now *Shop) { e.record(now, s.Key.Generation, l, f) })
		return nil
	})
}

// writeUntilReadBack reads, decides and writes until a read shows the key.
func (e *Engine) writeUntilReadBack(ctx context.Context, s *Shop, l *Location, f *SyncResult) error {
	var replaced *providers.Snapshot // by a write that reported success
	var writeErr error
	for try := range maxReads {
		found, err := e.read(ctx, s, l)
		switch {
		case err != nil:
			return err
		case found.Content == providers.HoldsKey && found.Key.Fingerprint() == s.Key.Fingerprint:
			f.State, f.Version = LocationVerified, found.Version
			if !s.Key.FromBackup { // else currentKey has to see the other locations first
				e.keys.offer(s.Name, found.Key)
			}
			return nil
		case writeErr != nil:
			return writeErr // and the read shows that it did not land
		case found.Content == providers.Hidden && (replaced != nil || s.Key.Generation > 0 && !s.LacksKey(l)):
			f.State = LocationWritten
			return nil
		case replaced != nil && found.Version == replaced.Version && found.Key.Equal(replaced.Key):
			pause(ctx, 25*time.Millisecond<<try) // a stale read
			continue
		}

		f.Differed = true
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
			f.State = LocationPending
			return err
		}
		f.Wrote, replaced = true, nil
		if err := found.Replace(ctx, key, string(s.Key.Rotation)); err == nil {
			replaced = &found
		} else if !errors.Is(err, providers.ErrConflict) {
			writeErr = err
		}
	}
	return errors.New("the key does not read back yet: reads lag, or another writer keeps changing the secret")
}
