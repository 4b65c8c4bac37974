package rotation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/providers"
)

// maxReads bounds how often one sync starts over because of another writer or a stale read.
const maxReads = 6

// syncLocation brings a location to the current generation, and records the result. It is
// the only code that writes to a store: a first try, a retry, recovery after a crash and
// the repair of drift all come here.
func (e *Engine) syncLocation(ctx context.Context, s *shop.Shop, l *shop.Location) {
	// A check and a retry in the same round share one run, and so one write.
	_ = e.runShared(ctx, fmt.Sprint("sync ", s.Name, " ", l.Address, " ", l.Round), func(ctx context.Context) error {
		var result shop.SyncResult
		// Two attempts to write the same generation in different rounds run one after the
		// other, so that a store with no write condition gets one version.
		e.runExclusive(fmt.Sprint("write ", s.Name, " ", l.Address, " ", s.Key.Generation), func() {
			if err := e.writeUntilReadBack(ctx, s, l, &result); err != nil {
				result.State, result.Problem = shop.LocationFailing, err.Error()
			}
		})
		e.record(s.Name, func(u *shop.Update) { u.RecordSync(s.Key.Generation, l, result) })
		return nil
	})
}

// writeUntilReadBack reads, decides and writes until a read shows the key.
func (e *Engine) writeUntilReadBack(ctx context.Context, s *shop.Shop, l *shop.Location, result *shop.SyncResult) error {
	var replaced *providers.Snapshot // by a write that reported success
	var writeErr, conflict error
	for try := range maxReads {
		found, err := e.stores.readForSync(ctx, s, l)
		result.Warning, result.ReadAt = warningsOf(s, l, found), cmp.Or(found.ReadAt, result.ReadAt)
		holdsKey := found.Content == providers.HoldsKey && found.Key.Fingerprint() == s.Key.Fingerprint
		if l.ReadOnly {
			found.RenewAt = time.Time{} // that is up to its writer
		}
		expiring := !found.RenewAt.IsZero() && !found.RenewAt.After(e.Now())
		if holdsKey {
			e.keys.foundInStore(s, found.Key)
		}
		switch {
		case err != nil:
			return err
		case holdsKey && expiring && !result.Wrote && writeErr == nil:
			if err := e.write(ctx, s, found, found.Key, result); !errors.Is(err, providers.ErrConflict) {
				writeErr = err
			}
			continue
		case holdsKey:
			if expiring && writeErr != nil {
				result.Warning = "the version expires, and could not be renewed: " + writeErr.Error()
			}
			result.State, result.Version = shop.LocationVerified, found.Version
			result.RenewAt, result.Vanishes = found.RenewAt, found.Vanishes
			return nil
		case writeErr != nil:
			return writeErr // and the read shows that it did not land
		case found.Content == providers.Hidden && (replaced != nil || s.Key.Generation > 0 && !s.LacksKey(l)):
			result.State = shop.LocationWritten
			return nil
		case replaced != nil && found.Version == replaced.Version && found.Key.Equal(replaced.Key):
			pause(ctx, 25*time.Millisecond<<try) // a stale read
			continue
		}

		result.Differed, result.Held = true, s.GenerationOf(found.Key.Fingerprint())
		if !e.mayReplace(ctx, s, l, found.Value, result) {
			return nil
		}
		key, err := e.keys.load(ctx, s)
		if err != nil {
			return err
		}
		replaced = nil
		switch err := e.write(ctx, s, found, key, result); {
		case err == nil:
			replaced = &found
		case errors.Is(err, errSuperseded):
			result.State = shop.LocationPending
			return nil
		case errors.Is(err, providers.ErrConflict):
			conflict = err
		default:
			writeErr = err
		}
	}
	if conflict != nil {
		return fmt.Errorf("the key does not read back yet: %w", conflict)
	}
	return errors.New("the key does not read back yet: reads lag, or another writer keeps changing the secret")
}

var errSuperseded = errors.New("a newer key has been committed")

// write puts s's key in place of what was found, unless the shop has a newer one by now.
func (e *Engine) write(ctx context.Context, s *shop.Shop, found providers.Snapshot, key apikey.Key, result *shop.SyncResult) error {
	// This look at the ledger lies between the read and the write. If a newer key is
	// committed after it, that key's write and ours cannot both pass their condition.
	if head, err := e.Ledger.Head(ctx, s.Name); err != nil {
		return err
	} else if !head.SameKey(s.Head()) {
		return errSuperseded
	}
	result.Wrote = true
	err := found.Replace(ctx, key, string(s.Key.Rotation))
	if errors.Is(err, providers.ErrCovered) {
		result.Covered = err.Error()
	}
	return err
}

// mayReplace decides whether the current key may go in place of what was found.
// If not, it puts the reason in result.
func (e *Engine) mayReplace(ctx context.Context, s *shop.Shop, l *shop.Location, found providers.Value, result *shop.SyncResult) bool {
	leave := func(problem string) bool {
		result.State, result.Problem = shop.LocationDrifted, problem
		return false
	}
	switch {
	case mustStay(l, found):
		return leave(notAKey(found))
	case found.Content != providers.HoldsKey:
	case l.Required && s.HasUsableKey() && s.GenerationOf(found.Key.Fingerprint()) > 0:
		if err := e.keepOverwritten(ctx, s, l, found.Key); err != nil {
			return leave("holds the previous key, which stays for now: " + err.Error())
		}
	default:
		priority := shop.Background
		if l.Required && l.Sync.Failures == 0 {
			priority = shop.Urgent
		}
		if problem := e.probeFoundKey(ctx, s, l, found.Key, priority, result); problem != "" {
			return leave(fmt.Sprintf("holds key %s, %s", found.Key.Fingerprint(), problem))
		}
	}
	switch {
	case s.Key.Status == shop.KeyRejected:
		return leave("holds no key that works")
	case s.Key.Status == shop.KeyNone || s.FromBackup():
		result.State, result.Differed = shop.LocationPending, false
		return false
	case l.ReadOnly:
		result.State, result.Problem = shop.LocationPending, "is read-only, and waits for its own writer to bring the key"
		return false
	}
	return true
}

// probeFoundKey probes a key that Keyrelay did not expect, and says why it must stay.
func (e *Engine) probeFoundKey(ctx context.Context, s *shop.Shop, l *shop.Location, key apikey.Key, priority shop.Priority, result *shop.SyncResult) (problem string) {
	theirs := e.probeNewKey(ctx, s, nil, key, priority)
	result.RetryAfter = theirs.RetryAfter
	switch {
	case theirs.OtherShop:
		return otherShops
	case theirs.Status == shop.KeyUnknown || theirs.Status == shop.KeyRejected && theirs.Uncorroborated():
		result.Undecided = true
		return "which is left alone until the vendor says whether it works: " + theirs.Why
	case theirs.Status == shop.KeyRejected:
		return ""
	}
	known := s.KeyOf(key.Fingerprint())
	if known != nil && known.Leaked {
		return "which has leaked, and is not taken back; rotate"
	}
	// The key of a backup gives way to one that the backup does not know, even if both work.
	ours := shop.ProbeResult{Status: shop.KeyRejected}
	if s.HasUsableKey() && (!l.Unsearched || known != nil && known.State != shop.Pending) {
		ours = e.probeCurrent(ctx, s, priority)
	}
	result.RetryAfter = ours.RetryAfter
	switch {
	case ours.Status == shop.KeyRejected:
		result.Adopt = e.seal(key)
		return "which works and is being adopted"
	case ours.Status == shop.KeyUnknown:
		result.Undecided = true
		return "which works, and is left alone until the vendor says whether ours does: " + ours.Why
	case l.Rollout != nil && known != nil && known.Generation > 0:
		// In a cluster, an earlier key comes back whenever someone applies a manifest that still has it.
	case known != nil && slices.Contains(known.LeftIn, l.Address):
		// The location has been put back, with the key that it had when it was removed.
	case !l.Required:
		return "which also works; revoke one of the two, or rotate"
	}
	if err := e.keepOverwritten(ctx, s, l, key); err != nil {
		return "which works, and stays for now: " + err.Error()
	}
	return ""
}

const otherShops = "which is another shop's; correct the path or the shop_id, or remove that key"

// mustStay reports whether a write would cost someone their data. That includes the
// other fields of a deleted version, in a store that deletes versions by itself.
func mustStay(l *shop.Location, found providers.Value) bool {
	return !l.Overwrite && !l.ReadOnly && (found.Content == providers.NotAKey || l.Vanishes && found.Recoverable)
}

func notAKey(found providers.Value) string {
	return "holds " + found.What + `, and was left alone; empty it, or set "overwrite: true" on the location`
}

// keepOverwritten puts a key on the keyring before it is overwritten, unless the ledger has it or
// knows it to be dead. If the new key was forced, it also makes sure that this has not been rejected.
func (e *Engine) keepOverwritten(ctx context.Context, s *shop.Shop, l *shop.Location, key apikey.Key) error {
	if k := s.KeyOf(key.Fingerprint()); s.Key.Status != shop.KeyUnknown && k != nil && (k.Sealed != nil || !k.Spare()) {
		return nil
	}
	sealed, mayOverwrite := e.seal(key), false
	_, err := e.update(ctx, s.Name, func(u *shop.Update) error {
		mayOverwrite = u.KeepOverwrittenKey(sealed, l)
		return nil
	})
	if err == nil && !mayOverwrite {
		return errors.New("the new key was rejected")
	}
	return err
}
