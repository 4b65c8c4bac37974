package ledger

import (
	"context"
	"slices"
	"time"

	"github.com/keyrelay/keyrelay/internal/rotation"
)

type instanceKey struct {
	consumer rotation.ConsumerName
	name     string
}

// loadInstances completes a run of shops. Outside a transaction, their instances
// may be a moment newer than they are.
func loadInstances(ctx context.Context, q querier, shops []*rotation.Shop) error {
	wanting := map[rotation.ShopName]*rotation.Shop{}
	for _, s := range shops {
		if slices.ContainsFunc(s.Consumers, func(c *rotation.Consumer) bool { return c.HasInstances }) {
			wanting[s.Name] = s
		}
	}
	if len(wanting) == 0 {
		return nil
	}
	rows, err := collect(ctx, q, scanInstance, `
		SELECT shop, consumer, name, owner, fingerprint, generation, delay_ms, seen_at
		FROM instances WHERE shop BETWEEN $1 AND $2 ORDER BY shop, consumer, name`, shops[0].Name, shops[len(shops)-1].Name)
	for _, i := range rows {
		if s := wanting[i.shop]; s != nil {
			s.Instances = append(s.Instances, &i.Instance)
		}
	}
	return err
}

type instanceRow struct {
	shop rotation.ShopName
	rotation.Instance
}

func scanInstance(from row) (i instanceRow, err error) {
	var seen int64
	err = from.Scan(&i.shop, &i.Consumer, &i.Name, &i.Owner, &i.Fingerprint, &i.Generation, &i.DelayMS, &seen)
	i.SeenAt = time.UnixMilli(seen).UTC()
	return i, err
}

func (t *tx) saveInstances(shop rotation.ShopName, before, after shopRows) {
	for key := range before.instances {
		if _, kept := after.instances[key]; !kept {
			t.exec(`DELETE FROM instances WHERE shop = $1 AND consumer = $2 AND name = $3`, shop, key.consumer, key.name)
		}
	}
	for key, i := range after.instances {
		if i != before.instances[key] {
			t.exec(`
				INSERT INTO instances VALUES ($1, $2, $3, $4, $5, $6, $7, $8)
				ON CONFLICT (shop, consumer, name) DO UPDATE SET owner = $4, fingerprint = $5, generation = $6, delay_ms = $7, seen_at = $8`,
				shop, i.Consumer, i.Name, i.Owner, i.Fingerprint, i.Generation, i.DelayMS, i.SeenAt.UnixMilli())
		}
	}
}

// Touch implements [rotation.Ledger].
func (l *Ledger) Touch(ctx context.Context, shop rotation.ShopName, i rotation.Instance) (bool, error) {
	return touches(ctx, l.writer, `
		UPDATE instances SET seen_at = $6
		WHERE shop = $1 AND consumer = $2 AND name = $3 AND owner = $4 AND fingerprint = $5 RETURNING 1`,
		shop, i.Consumer, i.Name, i.Owner, i.Fingerprint, i.SeenAt.UnixMilli())
}
