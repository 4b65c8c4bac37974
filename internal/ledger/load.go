package ledger

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"iter"
	"math"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/rotation"
)

// Shop implements [rotation.Ledger].
func (l *Ledger) Shop(ctx context.Context, name rotation.ShopName) (s *rotation.Shop, err error) {
	err = l.read(ctx, func(q querier) error {
		s, err = loadShop(ctx, q, name, "")
		return err
	})
	return s, err
}

// Shops returns up to limit shops that come after a name, in order of name.
func (l *Ledger) Shops(ctx context.Context, after rotation.ShopName, limit int) (shops []*rotation.Shop, err error) {
	err = l.read(ctx, func(q querier) error {
		shops, err = loadShops(ctx, q, `WHERE name > $1 ORDER BY name LIMIT $2`, after, limit)
		return err
	})
	return shops, err
}

func loadShop(ctx context.Context, q querier, name rotation.ShopName, lock string) (*rotation.Shop, error) {
	shops, err := loadShops(ctx, q, `WHERE name = $1 `+lock, name)
	if err != nil {
		return nil, err
	} else if len(shops) == 0 {
		return nil, rotation.ErrNoShop
	}
	return shops[0], nil
}

// loadShops loads a run of shops that are next to each other by name.
func loadShops(ctx context.Context, q querier, where string, args ...any) ([]*rotation.Shop, error) {
	shops, err := collect(ctx, q, scanShop, `SELECT doc, wake_at, busy FROM shops `+where, args...)
	if err != nil || len(shops) == 0 {
		return nil, err
	}
	byName := make(map[rotation.ShopName]*rotation.Shop, len(shops))
	for _, s := range shops {
		byName[s.Name] = s
	}
	first, last := shops[0].Name, shops[len(shops)-1].Name

	rotations, err := collect(ctx, q, scanRotation, `SELECT doc FROM rotations WHERE live AND shop BETWEEN $1 AND $2 ORDER BY shop, serial`, first, last)
	if err != nil {
		return nil, err
	}
	for _, r := range rotations {
		byName[r.Shop].Rotations = append(byName[r.Shop].Rotations, r)
	}
	_, err = collect(ctx, q, func(rows *sql.Rows) (*rotation.Instance, error) {
		var shop rotation.ShopName
		var seen int64
		i := &rotation.Instance{}
		if err := rows.Scan(&shop, &i.Consumer, &i.Name, &i.Owner, &i.Fingerprint, &i.Generation, &i.DelayMS, &seen); err != nil {
			return nil, err
		}
		i.SeenAt = time.UnixMilli(seen).UTC()
		byName[shop].Instances = append(byName[shop].Instances, i)
		return i, nil
	}, `SELECT shop, consumer, name, owner, fingerprint, generation, delay_ms, seen_at
		FROM instances WHERE shop BETWEEN $1 AND $2 ORDER BY shop, consumer, name`, first, last)
	return shops, err
}

func scanShop(rows *sql.Rows) (*rotation.Shop, error) {
	var doc sql.RawBytes
	var wake sql.NullInt64
	s := &rotation.Shop{}
	if err := rows.Scan(&doc, &wake, &s.Busy); err != nil {
		return nil, err
	}
	if wake.Valid {
		s.WakeAt = time.UnixMilli(wake.Int64)
	}
	return s, json.Unmarshal(doc, s)
}

func scanRotation(rows *sql.Rows) (*rotation.Rotation, error) {
	doc, err := column[sql.RawBytes](rows)
	if err != nil {
		return nil, err
	}
	r := &rotation.Rotation{}
	return r, json.Unmarshal(doc, r)
}

// Head implements [rotation.Ledger].
func (l *Ledger) Head(ctx context.Context, name rotation.ShopName) (rotation.Head, error) {
	return l.heads.get(ctx, name, func(ctx context.Context) (head rotation.Head, err error) {
		err = l.reader.QueryRowContext(ctx, `SELECT environment, shop_id, generation, fingerprint FROM shops WHERE name = $1`, name).
			Scan(&head.Environment, &head.ShopID, &head.Generation, &head.Fingerprint)
		if errors.Is(err, sql.ErrNoRows) {
			err = rotation.ErrNoShop
		}
		return head, err
	})
}

// Rotation implements [rotation.Ledger].
func (l *Ledger) Rotation(ctx context.Context, id rotation.ID) (*rotation.Rotation, error) {
	found, err := collect(ctx, l.reader, scanRotation, `SELECT doc FROM rotations WHERE id = $1`, id)
	if err != nil {
		return nil, err
	} else if len(found) == 0 {
		return nil, rotation.ErrNoRotation
	}
	return found[0], nil
}

// Rotations returns up to limit of a shop's rotations, newest first. With a
// serial other than zero, it returns those before it.
func (l *Ledger) Rotations(ctx context.Context, shop rotation.ShopName, before rotation.Serial, limit int) ([]*rotation.Rotation, error) {
	if _, err := l.Head(ctx, shop); err != nil {
		return nil, err
	}
	if before == 0 {
		before = math.MaxInt64
	}
	return collect(ctx, l.reader, scanRotation, `SELECT doc FROM rotations WHERE shop = $1 AND serial < $2 ORDER BY serial DESC LIMIT $3`, shop, before, limit)
}

// Due implements [rotation.Ledger].
func (l *Ledger) Due(ctx context.Context, what rotation.Errand, now time.Time, limit int) ([]rotation.ShopName, error) {
	names := column[rotation.ShopName]
	switch what {
	case rotation.ToAdvance:
		return collect(ctx, l.reader, names, `SELECT name FROM shops WHERE wake_at <= $1 ORDER BY wake_at LIMIT $2`, now.UnixMilli(), limit)
	case rotation.ToCheck:
		return collect(ctx, l.reader, names, `SELECT name FROM shops WHERE check_at <= $1 ORDER BY check_at LIMIT $2`, now.UnixMilli(), limit)
	default:
		return collect(ctx, l.reader, names, `SELECT name FROM shops WHERE busy LIMIT $1`, limit)
	}
}

// ShopWithKey returns the shop that has had a key, and as which generation.
func (l *Ledger) ShopWithKey(ctx context.Context, key apikey.Fingerprint) (*rotation.Shop, rotation.Generation, error) {
	found, err := collect(ctx, l.reader, scanRotation, `SELECT doc FROM rotations WHERE fingerprint = $1 AND generation > 0 ORDER BY generation DESC LIMIT 1`, key)
	if err != nil {
		return nil, 0, err
	} else if len(found) == 0 {
		return nil, 0, rotation.ErrNoShop
	}
	s, err := l.Shop(ctx, found[0].Shop)
	return s, found[0].Generation, err
}

// AllShops yields every shop, by name, without holding all in memory. It ends
// after yielding an error.
func (l *Ledger) AllShops(ctx context.Context) iter.Seq2[*rotation.Shop, error] {
	const batch = 200
	return func(yield func(*rotation.Shop, error) bool) {
		for after := rotation.ShopName(""); ; {
			shops, err := l.Shops(ctx, after, batch)
			if err != nil {
				yield(nil, err)
			}
			for _, s := range shops {
				if after = s.Name; !yield(s, nil) {
					return
				}
			}
			if len(shops) < batch {
				return
			}
		}
	}
}
