package ledger

import (
	"slices"
	"sync"

	"github.com/keyrelay/keyrelay/internal/rotation"
	"github.com/keyrelay/keyrelay/internal/shop"
)

type topic struct {
	shop   shop.Name
	change rotation.Change
}

// watchers share one channel for each topic, so one close wakes them all.
type watchers struct {
	mu     sync.Mutex
	topics map[topic]*signal
}

type signal struct {
	changed  chan struct{}
	watchers int
}

// Watch implements [rotation.Ledger].
func (l *Ledger) Watch(shopName shop.Name, change rotation.Change) (<-chan struct{}, func()) {
	w, t := &l.watchers, topic{shopName, change}
	w.mu.Lock()
	defer w.mu.Unlock()
	s := w.topics[t]
	if s == nil {
		if w.topics == nil {
			w.topics = map[topic]*signal{}
		}
		s = &signal{changed: make(chan struct{})}
		w.topics[t] = s
	}
	s.watchers++
	return s.changed, func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		s.watchers--
		if s.watchers == 0 && w.topics[t] == s {
			delete(w.topics, t)
		}
	}
}

func (w *watchers) wake(t topic) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if s := w.topics[t]; s != nil {
		close(s.changed)
		delete(w.topics, t)
	}
}

func (w *watchers) wakeAll() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, s := range w.topics {
		close(s.changed)
	}
	clear(w.topics)
}

// announce wakes a topic's watchers, on every node, when t commits.
func (t *tx) announce(news topic) {
	if !slices.Contains(t.topics, news) {
		t.topics = append(t.topics, news)
	}
}
