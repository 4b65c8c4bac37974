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
	reserved map[shop.Name][]shop.Reservation
	holders  map[string][]shop.Name // who has, or has had, a reservation of each secret
}

// NewPlanner returns a Planner that starts from the shops as they are now.
func (e *Engine) NewPlanner(ctx context.Context) (*Planner, error) {
	p := &Planner{e, map[shop.Account]shop.Name{}, map[shop.Name][]shop.Reservation{}, map[string][]shop.Name{}}
	reserved, err := e.Ledger.Reservations(ctx)
	if err != nil {
		return nil, err
	}
	for s, err := range e.Ledger.AllShops(ctx) {
		if err != nil {
			return nil, err
		}
		p.remember(s.Name, s.Account, reserved[s.Name])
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
		for _, holder := range p.holders[r.Secret] {
			if holder != name && slices.ContainsFunc(p.reserved[holder], r.Overlaps) {
				return false, nil, r.TakenBy(holder)
			}
		}
	}
	p.remember(name, spec.Account, reservations)
	return isNew, changes, nil
}

func (p *Planner) remember(name shop.Name, account shop.Account, reservations []shop.Reservation) {
	p.accounts[account], p.reserved[name] = name, reservations
	for _, r := range reservations {
		p.holders[r.Secret] = append(p.holders[r.Secret], name)
	}
}
