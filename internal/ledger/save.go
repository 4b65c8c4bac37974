package ledger

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/keyrelay/keyrelay/internal/access"
	"github.com/keyrelay/keyrelay/internal/audit"
	"github.com/keyrelay/keyrelay/internal/rotation"
)

// Create implements [rotation.Ledger].
func (l *Ledger) Create(ctx context.Context, s *rotation.Shop) error {
	return l.write(ctx, func(ctx context.Context, t *tx) error {
		row := rowsOf(s).shop
		created, err := changed(t.ExecContext(ctx, `INSERT INTO shops VALUES ($1, $2, $3, 0, '', $4, $5, $6, $7) ON CONFLICT DO NOTHING`,
			s.Name, s.Environment, s.ShopID, row.wakeAt, millis(s.CheckAt), row.busy, row.doc))
		if err != nil {
			return err
		} else if created {
			return l.saveClaims(ctx, t, s)
		}
		var holder rotation.ShopName
		err = t.QueryRowContext(ctx, `SELECT name FROM shops WHERE environment = $1 AND shop_id = $2 AND name <> $3`, s.Environment, s.ShopID, s.Name).Scan(&holder)
		if errors.Is(err, sql.ErrNoRows) {
			return rotation.ErrShopExists
		} else if err != nil {
			return err
		}
		return &rotation.FieldError{Field: "shop_id", Err: fmt.Errorf("%s is %w by shop %s", s.ShopID, rotation.ErrTaken, holder)}
	})
}

// Update implements [rotation.Ledger]. It writes only the rows that changed.
func (l *Ledger) Update(ctx context.Context, name rotation.ShopName, change func(*rotation.Shop) error) error {
	return l.write(ctx, func(ctx context.Context, t *tx) error { return l.update(ctx, t, name, change) })
}

func (l *Ledger) update(ctx context.Context, t *tx, name rotation.ShopName, change func(*rotation.Shop) error) error {
	if err := l.lockShop(ctx, t, name); err != nil {
		return err
	}
	s, err := loadShop(ctx, t, name)
	if err != nil {
		return err
	}
	head, before := s.Head(), rowsOf(s)
	if err := change(s); err != nil {
		return err
	}
	if s.Head() != head || s.Deleted {
		t.announce(topic{name, rotation.KeyChange})
		t.outdates = func() func() { return l.heads.drop(name) }
	}
	if s.Deleted {
		t.announce(topic{name, rotation.AnyChange})
		_, err := t.ExecContext(ctx, `DELETE FROM shops WHERE name = $1`, name)
		return err
	}
	if err := l.save(ctx, t, s, before); err != nil || s.Head() == head {
		return err
	}
	// Schedules, issuers and checks change keys with no caller to record.
	return l.appendAudit(ctx, t, []audit.Entry{{
		At: s.Key.ChangedAt, Principal: access.System, Action: "key.commit", Shop: string(name), Allowed: true,
		Generation: int64(s.Key.Generation), Subject: string(s.Key.Rotation),
	}})
}

// lockShop is not part of loading the shop: a statement that waited for the lock
// would see the rotations as they were before the wait.
func (l *Ledger) lockShop(ctx context.Context, t *tx, name rotation.ShopName) error {
	if !l.postgres {
		return nil
	}
	found, err := changed(t.ExecContext(ctx, `SELECT FROM shops WHERE name = $1 FOR UPDATE`, name))
	if err == nil && !found {
		return rotation.ErrNoShop
	}
	return err
}

// shopRows is a shop as stored, in a form that can be compared.
type shopRows struct {
	shop      shopRow
	rotations map[rotation.ID]rotationRow
	instances map[instanceKey]rotation.Instance
}

type shopRow struct {
	doc    string
	wakeAt sql.NullInt64
	busy   bool
}

type rotationRow struct {
	doc  string
	live bool
}

func rowsOf(s *rotation.Shop) shopRows {
	rows := shopRows{shopRow{encode(s), millis(s.WakeAt), s.Busy}, map[rotation.ID]rotationRow{}, map[instanceKey]rotation.Instance{}}
	for _, r := range s.Rotations {
		rows.rotations[r.ID] = rotationRow{encode(r), s.Live(r)}
	}
	for _, i := range s.Instances {
		rows.instances[instanceKey{i.Consumer, i.Name}] = *i
	}
	return rows
}

func encode[T rotation.Shop | rotation.Rotation](doc *T) string {
	text, err := json.Marshal(doc)
	if err != nil {
		panic(err) // these types hold nothing that JSON cannot
	}
	return string(text)
}

func (l *Ledger) save(ctx context.Context, t *tx, s *rotation.Shop, before shopRows) error {
	after := rowsOf(s)
	if row := after.shop; row != before.shop {
		_, err := t.ExecContext(ctx, `UPDATE shops SET generation = $2, fingerprint = $3, wake_at = $4, check_at = $5, busy = $6, doc = $7 WHERE name = $1`,
			s.Name, s.Key.Generation, s.Key.Fingerprint, row.wakeAt, millis(s.CheckAt), row.busy, row.doc)
		if err != nil {
			return err
		}
	}
	if err := saveRotations(ctx, t, s, before, after); err != nil {
		return err
	}
	if err := saveInstances(ctx, t, s.Name, before, after); err != nil {
		return err
	}
	if err := l.saveClaims(ctx, t, s); err != nil {
		return err
	}
	return l.enqueue(ctx, t, s.Outbox)
}

func saveRotations(ctx context.Context, t *tx, s *rotation.Shop, before, after shopRows) error {
	for _, r := range s.Rotations {
		row := after.rotations[r.ID]
		if row == before.rotations[r.ID] {
			continue
		}
		t.announce(topic{s.Name, rotation.AnyChange})
		_, err := t.ExecContext(ctx, `
			INSERT INTO rotations VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)
			ON CONFLICT (id) DO UPDATE SET live = $4, state = $5, generation = $6, fingerprint = $7, doc = $9`,
			r.ID, s.Name, r.Serial, row.live, r.State, r.Generation, r.Fingerprint, millis(r.CreatedAt), row.doc)
		if err != nil {
			return err
		}
	}
	return nil
}
