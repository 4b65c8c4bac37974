package rotation

import (
	"context"
	"errors"
	"fmt"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/providers"
)

// mayReplace decides whether the current key may go in place of what was found.
// If not, it puts the reason in f.
func (e *Engine) mayReplace(ctx context.Context, s *Shop, l *Location, found providers.Value, f *SyncResult) bool {
	leave := func(problem string) bool {
		f.State, f.Problem = LocationDrifted, problem
		return false
	}
	switch {
	case found.Content == providers.NotAKey && !l.Overwrite:
		return leave(notAKey(found))
	case found.Content != providers.HoldsKey:
	case l.Required && s.HasUsableKey() && s.GenerationOf(found.Key.Fingerprint()) > 0:
		if err := e.keepPrevious(ctx, s, found.Key); err != nil {
			return leave("holds the previous key, which stays for now: " + err.Error())
		}
	default:
		lane := Background
		if l.Required && l.Sync.Failures == 0 {
			lane = Urgent
		}
		if problem := e.probeFoundKey(ctx, s, l, found.Key, lane, f); problem != "" {
			return leave(fmt.Sprintf("holds key %s, %s", found.Key.Fingerprint(), problem))
		}
	}
	switch s.Key.Status {
	case KeyNone:
		f.State = LocationPending
		return false
	case KeyRejected:
		return leave("holds no key that works")
	}
	return true
}

// probeFoundKey probes a key that Keyrelay did not expect, and says why it must stay.
func (e *Engine) probeFoundKey(ctx context.Context, s *Shop, l *Location, key apikey.Key, lane Priority, f *SyncResult) (problem string) {
	theirs := e.probeAndConfirm(ctx, s, key, lane)
	f.RetryAfter = theirs.RetryAfter
	switch {
	case theirs.OtherShop:
		return otherShops
	case theirs.Verdict == KeyUnknown:
		return "which is left alone until the vendor says whether it works: " + theirs.Why
	case theirs.Verdict == KeyRejected:
		return ""
	}
	ours := ProbeResult{Verdict: KeyRejected}
	if s.HasUsableKey() {
		ours = e.probeCurrent(ctx, s, lane)
	}
	f.RetryAfter = ours.RetryAfter
	switch {
	case ours.Verdict == KeyRejected:
		f.Adopt = key
		return "which works and is being adopted"
	case ours.Verdict == KeyUnknown:
		return "which works, and is left alone until the vendor says whether ours does: " + ours.Why
	case !l.Required:
		return "which also works; revoke one of the two, or rotate"
	}
	return ""
}

const otherShops = "which is another shop's; correct the path or the shop_id, or remove that key"

func notAKey(found providers.Value) string {
	return "holds " + found.What + `, and was left alone; empty it, or set "overwrite: true" on the location`
}

// keepPrevious keeps hold of the previous key before it is overwritten: in
// memory for the probe after the swap, and sealed if the new one was forced.
func (e *Engine) keepPrevious(ctx context.Context, s *Shop, key apikey.Key) error {
	if key.Fingerprint() == s.Retired[0].Fingerprint {
		e.keys.recall(s.Name, key)
	}
	if s.Key.Status != KeyUnknown {
		return nil
	}
	sealed := e.seal(key)
	s, err := e.update(ctx, s.Name, func(s *Shop) error {
		switch s.Key.Status {
		case KeyUnknown:
			s.addFallback(sealed)
		case KeyRejected: // while this swap was reading
			s.saveKey(sealed, ByFallback, Request{By: System, Reason: forcedWasRejected})
		}
		return nil
	})
	if err == nil && s.Key.Status == KeyRejected {
		err = errors.New(forcedWasRejected)
	}
	return err
}
