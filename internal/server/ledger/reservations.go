package ledger

import (
	"context"

	"github.com/keyrelay/keyrelay/internal/shop"
)

// saveReservations reserves a shop's locations, and fails if another shop has one of them.
func (t *tx) saveReservations(ctx context.Context, s *shop.Shop) error {
	if s.Reservations == nil {
		return nil
	}
	// No unique index can say that a whole secret excludes each of its fields.
	t.exclusive(reservationsLock)
	for _, r := range s.Reservations {
		granted, err := selectReservations(ctx, t, `WHERE secret = $1`, r.Secret)
		if err != nil {
			return err
		} else if err := r.Check(granted); err != nil {
			return err
		}
	}
	t.exec(`DELETE FROM claims WHERE shop = $1`, s.Name)
	for _, r := range s.Reservations {
		t.exec(`INSERT INTO claims VALUES ($1, $2, $3)`, r.Secret, r.Field, s.Name)
	}
	return nil
}

// Reservations implements [rotation.Ledger].
func (l *Ledger) Reservations(ctx context.Context) ([]shop.Reservation, error) {
	return selectReservations(ctx, l.reader, "")
}

func selectReservations(ctx context.Context, q querier, where string, args ...any) ([]shop.Reservation, error) {
	return collect(ctx, q, func(from row) (r shop.Reservation, err error) {
		err = from.Scan(&r.Shop, &r.Secret, &r.Field)
		return r, err
	}, `SELECT shop, secret, field FROM claims `+where, args...)
}
