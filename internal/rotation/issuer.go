package rotation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/shop"
)

// prepareCall finds out whether the old key works just before a call. That also shows what became
// of an earlier call with no reply, where calls kill the old key.
func (e *Engine) prepareCall(ctx context.Context, seen *shop.Shop, r *shop.Rotation) {
	var found shop.Preparation
	priority := shop.Urgent
	switch {
	case r.Call.State == shop.CallWatched && r.Call.Reported:
		priority = shop.Background
	case r.Call.State != shop.CallWatched && r.Call.Failure != "" && !r.Forced:
		found.Preflight = e.preflight(ctx, seen, 0) // the rotation's own may be out of date by now
	}
	found.OldKey = e.probeCurrent(ctx, seen, priority)
	if vendor := e.VendorOf(seen); vendor.DrawsKeys() && e.IssuesByProfile(seen) {
		drawn := apikey.Word(vendor.Key.MadeUp())
		drawn.Conceal()
		found.NewKey = e.seal(drawn)
	}
	e.record(seen.Name, func(u *shop.Update) { u.RecordCallPrepared(seen, r, found) })
}

// callIssuer makes the call, and does not return until its result is durable.
func (e *Engine) callIssuer(ctx context.Context, seen *shop.Shop, k *shop.Key) {
	issued, callErr := e.askIssuer(ctx, seen, k)
	result := shop.CallResult{Key: e.seal(issued.Key), ID: issued.ID, Warnings: issued.Warnings, Err: callErr}
	e.saveWithRetry(seen.Name, func(u *shop.Update) error {
		u.RecordCall(seen, k, result)
		return nil
	})
}

func (e *Engine) askIssuer(ctx context.Context, s *shop.Shop, k *shop.Key) (_ Issued, err error) {
	setup := e.setup()
	issue := setup.Issuers[s.Issuer].Issue
	if api := setup.Environments[s.Environment].API; api != nil && setup.rules.IssuesByProfile(s.Issuer) {
		issue = api.Create
	}
	if issue == nil {
		return Issued{}, fmt.Errorf("%w: the server's configuration has no issuer %q", shop.ErrNotSent, s.Issuer)
	}
	ask := IssueRequest{Shop: s.Name, Account: s.Account, Rotation: k.Rotation, Vendor: e.VendorOf(s), Label: k.Label}
	if setup.rules.IssuesByProfile(s.Issuer) {
		var withErr, rightsErr, keyErr error
		ask.With, withErr = e.credentials(ctx, s, apikey.Key{})
		ask.Rights, rightsErr = e.rightsToCarry(ctx, s)
		if k.Sealed != nil {
			ask.NewKey, keyErr = e.Sealer.OpenKey(k.Sealed)
		}
		if err := cmp.Or(withErr, rightsErr, keyErr); err != nil {
			return Issued{}, fmt.Errorf("%w: %w", shop.ErrNotSent, err)
		}
	}
	// Not even shutdown cuts the call short.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), setup.rules.IssuerTimeout(s.Issuer))
	defer cancel()
	return issue(ctx, ask)
}

// saveWithRetry saves an issuer's reply, which exists nowhere else. It keeps trying while
// the database is away, and for one lease more once the engine is closing.
func (e *Engine) saveWithRetry(name shop.Name, save func(*shop.Update) error) {
	var giveUp time.Time
	for giveUp.IsZero() || time.Now().Before(giveUp) {
		ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
		_, err := e.update(ctx, name, save)
		cancel()
		if err == nil || errors.Is(err, shop.ErrNoShop) {
			return
		}
		e.Log.Error("the issuer's reply is not saved yet; do not stop this server", "shop", name, "error", err)
		if e.life.Err() != nil && giveUp.IsZero() {
			giveUp = time.Now().Add(shop.Lease)
		}
		time.Sleep(tick)
	}
}
