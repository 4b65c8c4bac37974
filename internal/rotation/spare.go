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

// examineKey looks at a spare key, and records what it finds.
func (e *Engine) examineKey(ctx context.Context, seen *shop.Shop, k *shop.Key, priority shop.Priority) {
	if k.Leaked && e.Now().Sub(k.SpareAt) < time.Minute || seen.Key.Status == shop.KeyRejected && k.Next.Failures == 0 {
		priority = shop.Urgent // a person or a consumer is waiting for this
	}
	found := e.examine(ctx, seen, k, priority)
	e.record(seen.Name, func(u *shop.Update) { u.RecordExamination(k, found) })
}

// examine asks the vendor and the other shops about a spare key. The list comes before
// the probe, so that it does not show the probe as the key's last use.
func (e *Engine) examine(ctx context.Context, s *shop.Shop, k *shop.Key, priority shop.Priority) (found shop.Examination) {
	var err error
	if found.OtherShops, err = e.otherShopsWith(ctx, s, k.Fingerprint); err != nil {
		return shop.Examination{Probe: noVerdict(err), ListProblem: err.Error(), OtherShops: k.OtherShops}
	}
	if e.VendorOf(s).List != nil {
		if found.Listing, err = e.list(ctx, s); err != nil {
			found.ListProblem = "the vendor's list of keys cannot be read: " + err.Error()
		}
	}
	if k.Sealed == nil || s.ProbeWouldCountAsUse(k, found.Listing, e.VendorOf(s)) {
		return found
	}
	if key, err := e.Sealer.OpenKey(k.Sealed); err != nil {
		found.Probe = noVerdict(fmt.Errorf("the sealed key is %w", err))
	} else {
		found.Probe = e.probeWithWitness(ctx, s, k, key, priority)
	}
	return found
}

// otherShopsWith names the shops that were given the same key, and still need it.
func (e *Engine) otherShopsWith(ctx context.Context, s *shop.Shop, key apikey.Fingerprint) (names []shop.Name, _ error) {
	if key == "" {
		return nil, nil
	}
	others, err := e.Ledger.OtherShopsWithKey(ctx, key, s.Name)
	for _, other := range others {
		if other.Needs(other.KeyOf(key), e.Now()) {
			names = append(names, other.Name)
		}
	}
	return names, err
}

// siblingWith names another shop of the same account that has a key, or returns "".
func (e *Engine) siblingWith(ctx context.Context, s *shop.Shop, key apikey.Fingerprint) (shop.Name, error) {
	if !e.VendorOf(s).KeysOverlap() || s.GenerationOf(key) > 0 {
		return "", nil
	}
	others, err := e.Ledger.OtherShopsWithKey(ctx, key, s.Name)
	for _, other := range others {
		sameAccount := other.Account == s.Account || other.Environment == s.Environment && !e.VendorOf(s).Probe.NamesAccount()
		if sameAccount && (other.GenerationOf(key) > 0 || other.KeyOf(key).Label != "") {
			return other.Name, nil
		}
	}
	return "", err
}

func (e *Engine) list(ctx context.Context, s *shop.Shop) (*shop.Listing, error) {
	api, err := e.keyAPI(s)
	if err != nil {
		return nil, err
	}
	with, err := e.credentials(ctx, s, apikey.Key{})
	if err != nil {
		return nil, err
	}
	current, _ := e.keys.load(ctx, s) // a key that is not at hand is not compared
	known := []apikey.Key{current}
	for _, k := range s.Keys {
		if k.Sealed != nil && k != s.Key {
			key, _ := e.Sealer.OpenKey(k.Sealed) // one that cannot be opened is not compared
			known = append(known, key)
		}
	}
	return unlessPaused(&e.pauses, listOf(s), func() (*shop.Listing, error) {
		return api.List(ctx, s.Account, with, known)
	})
}

func (e *Engine) keyAPI(s *shop.Shop) (KeyAPI, error) {
	if api := e.setup().Environments[s.Environment].API; api != nil {
		return api, nil
	}
	return nil, fmt.Errorf("the server's configuration has no environment %q", s.Environment)
}

// revokeKey revokes a spare key. Repeating it is safe, since a key that the vendor rejects is not revoked again.
func (e *Engine) revokeKey(ctx context.Context, seen *shop.Shop, k *shop.Key) {
	var result shop.Revocation
	revocations := service{account: seen.Account, call: "revoke"}
	api, err := e.keyAPI(seen)
	var s *shop.Shop
	var with Credentials
	if result.Err = cmp.Or(err, e.pauses.check(revocations)); result.Err == nil {
		s, with, result.Err = e.prepareRevocation(ctx, seen, k)
	}
	if result.Err == nil && s != nil {
		seen, k = s, s.Latest(k)
		key, _ := e.Sealer.OpenKey(k.Sealed) // an orphan is revoked by its id alone
		result.Err = e.pauses.note(revocations, api.Revoke(ctx, s.Account, k.ID, key, with))
		result.Called = !shop.IsDeferred(result.Err)
	}
	if result.Called {
		result.After = e.examine(ctx, s, k, shop.Urgent)
		result.Current = e.probeCurrent(ctx, s, shop.Urgent)
	}
	e.record(seen.Name, func(u *shop.Update) { u.RecordRevocation(seen, k, result) })
}

// prepareRevocation looks at both keys and every location once more, since a revocation cannot be undone. If it is
// to go ahead, it returns the shop as it now stands, and what to make the call with.
func (e *Engine) prepareRevocation(ctx context.Context, seen *shop.Shop, k *shop.Key) (*shop.Shop, Credentials, error) {
	verdict := e.probeCurrent(ctx, seen, shop.Urgent)
	if verdict.Status == shop.KeyUnknown && !k.Leaked {
		return nil, Credentials{}, errors.New("the current key has no verdict: " + verdict.Why)
	}
	if verdict.Status == shop.KeyAccepted && !k.Leaked {
		inParallel(e.Log, seen.Locations, func(_ int, l *shop.Location) { e.syncLocation(ctx, seen, l) })
	}
	found, may := e.examine(ctx, seen, k, shop.Urgent), false
	s, err := e.update(ctx, seen.Name, func(u *shop.Update) error {
		u.RecordVerdict(seen, verdict)
		may = u.SameKey(seen) && u.StartRevocation(k, found)
		return nil
	})
	if err != nil || !may {
		return nil, Credentials{}, err
	}
	var own apikey.Key // the current key, unless that is dead
	if verdict.Status != shop.KeyAccepted {
		own, _ = e.Sealer.OpenKey(k.Sealed)
	}
	with, err := e.credentials(ctx, s, own)
	return s, with, err
}

// Revoke has a spare key revoked now: see [shop.Update.OrderRevocation]. It returns the key's record as
// it stood, and the shop once the key is dead, or when wait has passed or ctx has ended.
func (e *Engine) Revoke(ctx context.Context, name shop.Name, key string, request shop.Request, wait time.Duration) (*shop.Shop, *shop.Key, error) {
	s, err := e.Ledger.Shop(ctx, name)
	if err != nil {
		return nil, nil, err
	}
	k := s.KeyNamed(key)
	if k == nil {
		return nil, nil, shop.ErrUnknownKey
	}
	if k.Spare() {
		looking, cancel := context.WithTimeout(ctx, stepTimeout)
		e.examineKey(looking, s, k, shop.Urgent) // for its id, its last use, and whether it is dead already
		cancel()
	}
	if s, err = e.update(ctx, name, func(u *shop.Update) error { return u.OrderRevocation(k, request) }); err != nil {
		return nil, nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	for s.IsSpare(k) && ctx.Err() == nil {
		pause(ctx, tick/2)
		latest, _ := e.Ledger.Shop(ctx, name)
		s = cmp.Or(latest, s)
	}
	return s, k, nil
}

// Reconsider applies the profiles in force to the keys that already wait.
func (e *Engine) Reconsider(ctx context.Context) error {
	for s, err := range e.Ledger.AllShops(ctx) {
		if err != nil {
			return err
		}
		if len(s.SpareKeys()) > 0 {
			e.record(s.Name, (*shop.Update).Reconsider)
		}
	}
	return nil
}
