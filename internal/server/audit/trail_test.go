package audit_test

import (
	"context"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyrelay/keyrelay/internal/server/audit"
)

// A flakyStore keeps entries in memory, unless it is down.
type flakyStore struct {
	audit.Store
	down    bool
	stall   chan struct{} // if set, writes wait until it is closed
	entries []audit.Entry
}

var read = audit.Entry{Principal: "app", Action: "key.read", Allowed: true}

var errDown = errors.New("the database is down")

func (s *flakyStore) AppendAudit(_ context.Context, entries []audit.Entry) error {
	if s.stall != nil {
		<-s.stall
	}
	if s.down {
		return errDown
	}
	s.entries = append(s.entries, entries...)
	return nil
}

func TestReadsAreStillCountedAfterTheDatabaseWasAway(t *testing.T) {
	store := &flakyStore{}
	trail := &audit.Trail{Store: store, Now: time.Now}
	count := func(reads int) {
		for range reads {
			if err := trail.Count(t.Context(), read); err != nil {
				t.Fatal(err)
			}
		}
	}
	count(4)
	store.down = true
	for _, reads := range []int{0, 2, 0, 0} {
		count(reads)
		if err := trail.StartPeriod(t.Context()); !errors.Is(err, errDown) {
			t.Fatalf("with the database down: %v", err)
		}
	}
	store.down = false
	if err := trail.Flush(t.Context()); err != nil || len(store.entries) != 2 || store.entries[1].Repeats != 5 {
		t.Errorf("got %+v (%v), want the first read and one count of five more", store.entries, err)
	}
}

func TestAFirstReadThatWasNotWrittenIsTheFirstAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, queued := &flakyStore{down: true, stall: make(chan struct{})}, make(chan struct{}, 3)
		trail := &audit.Trail{Store: store, Now: func() time.Time { queued <- struct{}{}; return time.Now() }}
		var callers sync.WaitGroup
		for range 2 {
			callers.Go(func() { _ = trail.Count(t.Context(), read) })
			synctest.Wait()
		}
		callers.Go(func() { _ = trail.Flush(t.Context()) })
		<-queued // the first read
		<-queued // the count of the second
		close(store.stall)
		callers.Wait()
		if err := trail.Count(t.Context(), read); !errors.Is(err, errDown) {
			t.Errorf("a read with nothing on record: %v", err)
		}
	})
}
