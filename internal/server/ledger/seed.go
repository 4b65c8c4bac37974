package ledger

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"

	"github.com/keyrelay/keyrelay/internal/seal"
	"github.com/keyrelay/keyrelay/internal/server/audit"
)

const seedSetting = "seed"

// Seed returns the sealed secret from which the installation's audit key and
// signing secrets derive, or nil before the first start.
func (l *Ledger) Seed(ctx context.Context) (seal.Box, error) { return loadSeed(ctx, l.reader) }

func resealSeed(ctx context.Context, t *tx, reseal func(seal.Box) (seal.Box, error)) error {
	box, err := loadSeed(ctx, t)
	if err != nil {
		return err
	} else if box == nil {
		return errors.New("no server has used this database yet")
	}
	if box, err = reseal(box); err != nil {
		return fmt.Errorf("the database is %w", err)
	}
	t.putSetting(seedSetting, base64.StdEncoding.EncodeToString(box))
	return nil
}

func loadSeed(ctx context.Context, q querier) (seal.Box, error) {
	found, err := collect(ctx, q, column[string], `SELECT value FROM settings WHERE name = $1`, seedSetting)
	if len(found) == 0 {
		return nil, err
	}
	return base64.StdEncoding.DecodeString(found[0])
}

// StoreSeed stores the seed and the head of the empty audit trail, unless another
// node has just stored its own.
func (l *Ledger) StoreSeed(ctx context.Context, seed seal.Box, head audit.Head) error {
	return l.write(ctx, func(ctx context.Context, t *tx) error {
		planted, err := touches(ctx, t, `INSERT INTO settings VALUES ($1, $2) ON CONFLICT DO NOTHING RETURNING 1`, seedSetting, base64.StdEncoding.EncodeToString(seed))
		if planted {
			t.putSetting(auditHead, encodeHead(head))
		}
		return err
	})
}

func (t *tx) putSetting(name, value string) {
	t.exec(`INSERT INTO settings VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = $2`, name, value)
}
