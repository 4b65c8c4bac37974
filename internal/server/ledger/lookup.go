package ledger

import (
	"context"
	"sync"
	"time"
)

// A lookup answers a query that every key read or every heartbeat makes, and never
// with a row older than the last commit.
type lookup[K comparable, V any] interface {
	get(ctx context.Context, key K, load func(context.Context) (V, error)) (V, error)
	// drop forgets rows, and keeps them from being looked up until release.
	drop(keys []K) (release func())
}

// A cache is the lookup for SQLite. It is sound because this process is the only
// writer, and drops a row for the length of any commit that changes it.
type cache[K comparable, V any] struct {
	mu   sync.RWMutex
	rows map[K]V
}

func newCache[K comparable, V any]() *cache[K, V] { return &cache[K, V]{rows: map[K]V{}} }

func (c *cache[K, V]) get(ctx context.Context, key K, load func(context.Context) (V, error)) (row V, err error) {
	c.mu.RLock()
	row, ok := c.rows[key]
	c.mu.RUnlock()
	if ok {
		return row, nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if row, ok = c.rows[key]; ok {
		return row, nil
	}
	if row, err = load(ctx); err == nil {
		c.rows[key] = row
	}
	return row, err
}

func (c *cache[K, V]) drop(keys []K) func() {
	if len(keys) == 0 {
		return func() {}
	}
	c.mu.Lock()
	for _, key := range keys {
		delete(c.rows, key)
	}
	return c.mu.Unlock
}

// A queryBatcher is the lookup for PostgreSQL, where other nodes write too and nothing
// may be cached. Callers share a query, but only one that leaves after they came.
type queryBatcher[K comparable, V any] struct {
	mu   sync.Mutex
	last map[K]*batch[V]
}

type batch[V any] struct {
	started  bool
	finished chan struct{}
	row      V
	err      error
}

func newQueryBatcher[K comparable, V any]() *queryBatcher[K, V] {
	return &queryBatcher[K, V]{last: map[K]*batch[V]{}}
}

func (c *queryBatcher[K, V]) get(ctx context.Context, key K, load func(context.Context) (V, error)) (V, error) {
	c.mu.Lock()
	ahead := c.last[key]
	if ahead != nil && !ahead.started {
		c.mu.Unlock()
		<-ahead.finished
		return ahead.row, ahead.err
	}
	r := &batch[V]{started: ahead == nil, finished: make(chan struct{})}
	c.last[key] = r
	c.mu.Unlock()

	defer close(r.finished)
	// The others depend on this query, so its driver's going away does not end it.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
	defer cancel()
	if ahead != nil {
		<-ahead.finished
		c.mu.Lock()
		r.started = true
		c.mu.Unlock()
	}
	r.row, r.err = load(ctx)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.last[key] == r {
		delete(c.last, key)
	}
	return r.row, r.err
}

func (*queryBatcher[K, V]) drop([]K) func() { return func() {} }
