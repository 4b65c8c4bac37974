package rotation

import (
	"context"
	"errors"
	"slices"

	"github.com/keyrelay/keyrelay/internal/shop"
)

// A Planner says what a series of calls to [Engine.PutShop] would do, and changes nothing.
type Planner struct {
	engine   *Engine
	accounts map[shop.Account]shop.Name
	secrets  map[shop.Name][]string        // of which each shop has, or has had, a reservation
	reserved map[string][]shop.Reservation // by secret
}

// NewPlanner returns a Planner that starts from the shops as they are now.
func (e *Engine) NewPlanner(ctx context.Context) (*Planner, error) {
	reserved, err := e.Ledger.Reservations(ctx)
	if err != nil {
		return nil, err
	}
	p := &Planner{e, map[shop.Account]shop.Name{}, map[shop.Name][]string{}, map[string][]shop.Reservation{}}
	p.grant(reserved)
	for s, err := range e.Ledger.AllShops(ctx) {
		if err != nil {
			return nil, err
		}
		p.accounts[s.Account] = s.Name
	}
	return p, nil
}

// Put says whether a shop would be new, or else how it would change. Later calls take that as done.
func (p *Planner) Put(ctx context.Context, name shop.Name, spec shop.Spec) (isNew bool, changes []string, err error) {
	reservations, err := p.engine.resolve(ctx, name, &spec)
	if err != nil {
		return false, nil, err
	}
	s, err := p.engine.Ledger.Shop(ctx, name)
	if isNew = errors.Is(err, shop.ErrNoShop); err == nil {
		changes, err = s.Differences(spec)
	}
	if err != nil && !isNew {
		return false, nil, err
	}
	if holder, taken := p.accounts[spec.Account]; taken && holder != name && !p.engine.setup().rules.VendorOf(spec.Environment).KeysOverlap() {
		return false, nil, spec.ShopID.TakenBy(holder)
	}
	for _, r := range reservations {
		if err := r.Check(p.reserved[r.Secret]); err != nil {
			return false, nil, err
		}
	}
	p.accounts[spec.Account] = name
	own := func(r shop.Reservation) bool { return r.Shop == name }
	for _, secret := range p.secrets[name] {
		p.reserved[secret] = slices.DeleteFunc(p.reserved[secret], own)
	}
	p.grant(reservations)
	return isNew, changes, nil
}

func (p *Planner) grant(reservations []shop.Reservation) {
	for _, r := range reservations {
		p.secrets[r.Shop], p.reserved[r.Secret] = append(p.secrets[r.Shop], r.Secret), append(p.reserved[r.Secret], r)
	}
}
