package ledger

import (
	"context"
	"fmt"

	"github.com/keyrelay/keyrelay/internal/shop"
)

// saveReservations reserves a shop's locations, and fails if another shop has one of them.
func (t *tx) saveReservations(ctx context.Context, s *shop.Shop) error {
	if s.Reservations == nil {
		return nil
	}
	// No unique index can say that a whole secret excludes each of its fields.
	t.exclusive(reservationsLock)
	t.exec(`DELETE FROM claims WHERE shop = $1`, s.Name)
	for _, reservation := range s.Reservations {
		holders, err := collect(ctx, t, column[string], `SELECT shop FROM claims WHERE secret = $1 AND (field = $2 OR field = '' OR $2 = '')`, reservation.Secret, reservation.Field)
		if err != nil {
			return err
		} else if len(holders) > 0 {
			return &shop.FieldError{
				Field: fmt.Sprintf("locations[%d]", reservation.Location),
				Err:   fmt.Errorf("is %w by shop %s; shops can share a secret only by different fields, and only in a store with conditional writes", shop.ErrTaken, holders[0]),
			}
		}
		t.exec(`INSERT INTO claims VALUES ($1, $2, $3)`, reservation.Secret, reservation.Field, s.Name)
	}
	return nil
}
