package ledger

import (
	"errors"
	"log/slog"
	"testing"
	"time"

	"github.com/keyrelay/keyrelay/internal/shop"
)

func TestNoShopIsGrantedAFieldThatIsNestedInAnothersOrHoldsIt(t *testing.T) {
	l, err := OpenSQLite(t.Context(), t.TempDir(), slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	for _, name := range []shop.Name{"a", "b"} {
		s := &shop.Shop{Name: name, Account: shop.Account{ShopID: shop.ID(name)}, Key: &shop.Key{}, CheckAt: time.Now()}
		if err := l.Create(t.Context(), s); err != nil {
			t.Fatal(err)
		}
	}
	reserve := func(name shop.Name, field string, want error) {
		t.Helper()
		err := l.Update(t.Context(), name, func(s *shop.Shop) error {
			s.Reservations = []shop.Reservation{{Shop: name, Secret: "all", Field: field}}
			return nil
		})
		if !errors.Is(err, want) {
			t.Errorf("shop %s asks for %q: got %v, want %v", name, field, err, want)
		}
	}
	reserve("a", "n.api_key", nil)
	reserve("b", "n", shop.ErrTaken)
	reserve("b", "n.api_key.b", shop.ErrTaken)
	reserve("b", "n.api", nil)

	// An earlier release granted this pair, and applying the same shops again must not fail.
	if _, err := l.writer.ExecContext(t.Context(), `UPDATE claims SET field = 'n' WHERE shop = 'b'`); err != nil {
		t.Fatal(err)
	}
	reserve("a", "n.api_key", nil)
	reserve("b", "n", nil)
	reserve("b", "", shop.ErrTaken)
}
