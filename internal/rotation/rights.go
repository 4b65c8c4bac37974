package rotation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/providers"
	"github.com/keyrelay/keyrelay/vendors"
)

// compareRights holds a pending key against the current one. It returns nil if the current one is dead.
func (e *Engine) compareRights(ctx context.Context, s *shop.Shop, k *shop.Key, key apikey.Key) *shop.Comparison {
	verdict := e.probeCurrent(ctx, s, shop.Urgent)
	overlap := e.VendorOf(s).KeysOverlap()
	if verdict.Status == shop.KeyRejected || verdict.Status == shop.KeyUnknown && !overlap {
		return nil
	}
	difference, err := "", errors.New("the old key has no verdict: "+verdict.Why)
	if verdict.Status == shop.KeyAccepted {
		difference, err = e.differences(ctx, s, k, key)
	}
	if err != nil {
		return &shop.Comparison{Problem: "cannot be compared with the old one: " + err.Error(), RetryAfter: providers.WaitOf(err)}
	}
	return &shop.Comparison{Difference: difference}
}

func (e *Engine) differences(ctx context.Context, s *shop.Shop, k *shop.Key, key apikey.Key) (string, error) {
	api, err := e.keyAPI(s)
	if err != nil {
		return "", err
	}
	current, err := e.keys.load(ctx, s)
	if err != nil {
		return "", err
	}
	var differences []string
	if e.VendorOf(s).ReadsRights() {
		if e.VendorOf(s).Probe.Rights == "" {
			// The list has the rights. A key that waits asks again within a minute, as for its probe.
			e.pauses.until.Delete(listOf(s))
		}
		before, beforeErr := e.rightsOf(ctx, s, s.Key, current)
		after, afterErr := e.rightsOf(ctx, s, k, key)
		if err := cmp.Or(beforeErr, afterErr); err != nil {
			return "", err
		} else if difference := before.Difference(after); difference != "" {
			differences = append(differences, difference)
		}
	}
	for _, path := range e.VendorOf(s).Probe.Also {
		before, beforeErr := api.Status(ctx, s.Account, current, path)
		after, afterErr := api.Status(ctx, s.Account, key, path)
		if err := cmp.Or(beforeErr, afterErr); err != nil {
			return "", err
		} else if before != after {
			differences = append(differences, fmt.Sprintf("gets a %d from %s, where the old one gets a %d", after, path, before))
		}
	}
	return strings.Join(differences, "; and "), nil
}

// rightsOf asks the vendor what one of a shop's keys may do.
func (e *Engine) rightsOf(ctx context.Context, s *shop.Shop, k *shop.Key, key apikey.Key) (vendors.Rights, error) {
	api, err := e.keyAPI(s)
	if err != nil {
		return "", err
	} else if e.VendorOf(s).Probe.Rights != "" {
		return api.Rights(ctx, s.Account, key)
	}
	if k.ID == "" && e.VendorOf(s).Probe.ID != "" {
		// A key that was handed in has no id on record before its commit.
		k = &shop.Key{Fingerprint: k.Fingerprint, Label: k.Label, ID: e.setup().Vendor.Probe(ctx, s.Account, key, shop.Urgent).ID}
	}
	listing, err := e.list(ctx, s)
	if err != nil {
		return "", fmt.Errorf("the vendor's list of keys cannot be read: %w", err)
	} else if entry := listing.Identify(k); entry != nil && entry.Rights != "" {
		return entry.Rights, nil
	}
	return "", fmt.Errorf("the vendor's list does not show the rights of key %s", key.Fingerprint())
}

// rightsToCarry returns the current key's rights, if the call that makes the next key has a place for them.
func (e *Engine) rightsToCarry(ctx context.Context, s *shop.Shop) (vendors.Rights, error) {
	if !e.IssuesByProfile(s) || e.VendorOf(s).Create == nil || !e.VendorOf(s).Create.Has("rights") {
		return "", nil
	}
	current, err := e.keys.load(ctx, s)
	var rights vendors.Rights
	if err == nil {
		rights, err = e.rightsOf(ctx, s, s.Key, current)
	}
	switch {
	case err == nil || s.HasUsableKey():
		return rights, err
	case s.Key.Rights != "":
		return s.Key.Rights, nil // a dead key shows none
	}
	return "", fmt.Errorf(`a new key gets the current one's rights, and the shop has none that works; hand one in with "keyrelay rotate %s --key-file FILE"`, s.Name)
}
