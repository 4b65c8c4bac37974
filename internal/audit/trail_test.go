package audit_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/keyrelay/keyrelay/internal/audit"
)

// A flakyStore keeps entries in memory, unless it is down.
type flakyStore struct {
	audit.Store
	down    bool
	entries []audit.Entry
}

var errDown = errors.New("the database is down")

func (s *flakyStore) AppendAudit(_ context.Context, entries []audit.Entry) error {
	if s.down {
		return errDown
	}
	s.entries = append(s.entries, entries...)
	return nil
}

func TestReadsAreStillCountedAfterTheDatabaseWasAway(t *testing.T) {
	store := &flakyStore{}
	trail := &audit.Trail{Store: store, Now: time.Now}
	for range 4 {
		if err := trail.Count(t.Context(), audit.Entry{Principal: "app", Action: "key.read", Allowed: true}); err != nil {
			t.Fatal(err)
		}
	}
	store.down = true
	for range 3 {
		if err := trail.Turn(t.Context()); !errors.Is(err, errDown) {
			t.Fatalf("with the database down: %v", err)
		}
	}
	store.down = false
	if err := trail.Flush(t.Context()); err != nil || len(store.entries) != 2 || store.entries[1].Repeats != 3 {
		t.Errorf("got %+v (%v), want the first read and a count of three more", store.entries, err)
	}
}
