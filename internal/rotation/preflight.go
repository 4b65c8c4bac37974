package rotation

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/providers"
)

// openScheduled runs preflight for a rotation that is due.
func (e *Engine) openScheduled(ctx context.Context, seen *shop.Shop) {
	// Many shops can fall due together, and one reply from the vendor serves all.
	preflight := e.preflight(ctx, seen, 2*time.Second)
	e.record(seen.Name, func(u *shop.Update) { u.RecordScheduledPreflight(seen, preflight) })
}

// preflight checks that a new key could be probed and stored. It may rely on an
// answer from the vendor that is up to maxAge old.
func (e *Engine) preflight(ctx context.Context, s *shop.Shop, maxAge time.Duration) shop.Preflight {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	checks := []func() ([]string, error){func() ([]string, error) { return e.preflightVendor(ctx, s, maxAge) }}
	subjects := []string{"vendor"}
	for _, l := range s.Locations {
		checks = append(checks, func() ([]string, error) { return e.preflightLocation(ctx, s, l) })
		subjects = append(subjects, l.String())
		if e.stores.isCluster(l.Store) {
			checks = append(checks, func() ([]string, error) { return e.preflightWorkloads(ctx, s, l) })
			subjects = append(subjects, l.String())
		}
	}
	warnings := make([][]string, len(checks))
	problems := make([][]string, len(checks))
	inParallel(e.Log, checks, func(i int, check func() ([]string, error)) {
		found, err := check()
		for _, warning := range found {
			warnings[i] = append(warnings[i], redact.Line(subjects[i]+": "+warning))
		}
		if err != nil {
			problems[i] = []string{redact.Line(subjects[i] + ": " + err.Error())}
		}
	})
	return shop.Preflight{Warnings: slices.Concat(warnings...), Problems: slices.Concat(problems...)}
}

func (e *Engine) preflightVendor(ctx context.Context, s *shop.Shop, maxAge time.Duration) (warnings []string, err error) {
	if !e.VendorOf(s).Probe.NamesAccount() {
		warnings = append(warnings, "its profile cannot name a key's account, so a working key of another account would be taken for this shop's")
	}
	if !e.VendorOf(s).ComparesRights() {
		warnings = append(warnings, "its profile cannot compare what two keys may do, so the new one may differ unnoticed; give it probe.rights or probe.also")
	}
	if err := e.setup().Vendor.Reach(ctx, s.Account, maxAge); err != nil {
		return warnings, err
	}
	credential := e.VendorOf(s).ManagingCredential()
	if credential != nil && credential.Shop != "" && e.IssuesByProfile(s) {
		if _, err := e.credentials(ctx, s, apikey.Key{}); err != nil {
			return warnings, err
		}
	}
	_, err = e.rightsToCarry(ctx, s)
	return warnings, err
}

func (e *Engine) preflightLocation(ctx context.Context, s *shop.Shop, l *shop.Location) ([]string, error) {
	found, err := e.stores.read(ctx, s, l.Address)
	switch {
	case err != nil:
		return nil, err
	case mustStay(l, found.Value):
		return nil, errors.New(notAKey(found.Value))
	case found.Content == providers.HoldsKey && s.GenerationOf(found.Key.Fingerprint()) == 0:
		sibling, _ := e.siblingWith(ctx, s, found.Key.Fingerprint())
		if sibling != "" || e.setup().Vendor.Probe(ctx, s.Account, found.Key, shop.Urgent).OtherShop {
			return nil, fmt.Errorf("holds key %s, %s", found.Key.Fingerprint(), otherShops)
		}
	}
	store, err := e.stores.named(l.Store)
	if err != nil || l.ReadOnly {
		return nil, err
	}
	warnings, err := store.Preflight(ctx, l.Ref())
	if names := strayMembers(s, l, found.Value, s.Key); names != "" {
		warnings = append(warnings, "the secret has the current key in "+names+" too, where no rotation replaces it")
	}
	return warnings, e.pauses.note(service{store: l.Store}, err)
}
