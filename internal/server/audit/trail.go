package audit

import (
	"context"
	"errors"
	"maps"
	"sync"
	"sync/atomic"
	"time"
)

// listedDenials is how many different denials of one principal are listed
// between flushes. Further ones are counted by action.
const listedDenials = 20

// A Trail writes entries. Those that arrive together share a transaction.
type Trail struct {
	Store Store
	Now   func() time.Time

	writing sync.Mutex // held while a batch is saved

	mu        sync.Mutex
	next      *batch
	tallies   map[Entry]*tally // by an entry with no time
	denials   map[string]int   // by principal
	unwritten map[Entry]int64  // the counts of a flush that failed
}

type batch struct {
	entries []Entry
	taken   atomic.Bool   // by the caller who saves it
	saved   chan struct{} // closed when err is set
	err     error
}

type tally struct {
	first   *batch // which has the listed entry; nil if there is none
	repeats int64
	idle    bool
}

// Record returns once an entry is durable.
func (t *Trail) Record(ctx context.Context, e Entry) error {
	t.mu.Lock()
	b := t.queue(e)
	t.mu.Unlock()
	return t.save(ctx, b)
}

// Count records an entry the first time, and only counts its repeats. In either
// case it returns once that first entry is durable.
func (t *Trail) Count(ctx context.Context, e Entry) error {
	t.mu.Lock()
	if t.tallies == nil {
		t.tallies = map[Entry]*tally{}
		t.denials = map[string]int{}
		t.unwritten = map[Entry]int64{}
	}
	counted := t.tallies[e]
	if counted == nil && !e.Allowed {
		t.denials[e.Principal]++
		if t.denials[e.Principal] > listedDenials {
			e = Entry{Principal: e.Principal, Action: e.Action}
			counted = t.tallies[e]
			if counted == nil {
				counted = &tally{}
			}
		}
	}
	if counted == nil {
		counted = &tally{first: t.queue(e)}
	} else {
		counted.repeats++
	}
	t.tallies[e], counted.idle = counted, false
	t.mu.Unlock()

	if counted.first == nil {
		return nil
	}
	err := t.save(ctx, counted.first)
	if err != nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		if t.tallies[e] == counted {
			delete(t.tallies, e) // the next is the first again
		}
	}
	return err
}

// Flush records the repeats counted so far. If it cannot, the next one tries again.
func (t *Trail) Flush(ctx context.Context) error {
	t.mu.Lock()
	counts := maps.Clone(t.unwritten)
	clear(t.unwritten)
	for e, counted := range t.tallies {
		if counted.repeats > 0 {
			counts[e] += counted.repeats
			counted.repeats = 0
		}
	}
	var b *batch
	for e, repeats := range counts {
		e.Repeats = repeats
		b = t.queue(e)
	}
	t.mu.Unlock()
	if b == nil {
		return nil
	}
	err := t.save(ctx, b)
	if err != nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		for e, repeats := range counts {
			t.unwritten[e] += repeats
		}
	}
	return err
}

// StartPeriod flushes, and starts a new period: denials are listed again, and what was
// not repeated for a whole period is forgotten.
func (t *Trail) StartPeriod(ctx context.Context) error {
	err := t.Flush(ctx)
	t.mu.Lock()
	defer t.mu.Unlock()
	clear(t.denials)
	for e, counted := range t.tallies {
		if counted.repeats == 0 && (counted.idle || !e.Allowed) {
			delete(t.tallies, e)
		}
		counted.idle = true
	}
	return err
}

func (t *Trail) queue(e Entry) *batch {
	if t.next == nil {
		t.next = &batch{saved: make(chan struct{})}
	}
	e.At = t.Now().UTC()
	t.next.entries = append(t.next.entries, e)
	return t.next
}

// save writes a batch, which goes on filling while the one before is written.
func (t *Trail) save(ctx context.Context, b *batch) error {
	if b.taken.Swap(true) {
		<-b.saved
		return b.err
	}
	defer close(b.saved)
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	t.writing.Lock()
	defer t.writing.Unlock()
	t.mu.Lock()
	entries := b.entries
	b.entries = nil
	t.next = nil
	b.err = errors.New("the audit trail was not written") // unless the store returns
	t.mu.Unlock()
	b.err = t.Store.AppendAudit(ctx, entries)
	return b.err
}
