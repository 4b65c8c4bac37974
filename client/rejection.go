package client

import (
	"context"
	"sync"
	"time"
)

const (
	// deadAfter is when a refused key stops being a rotation in progress, and
	// holding requests would only pile them up.
	deadAfter = 5 * time.Minute
	// askEvery spaces this process's requests for a check.
	askEvery = 5 * time.Second
)

// A rejectionState is what is known of the vendor's refusing one key.
type rejectionState struct {
	mu      sync.Mutex
	since   time.Time
	askedAt time.Time
}

func (s *rejectionState) clear() { s.set(time.Time{}) }

func (s *rejectionState) set(since time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.since = since
}

// note notes a refusal. It returns how much longer requests are worth holding,
// and whether it is this caller's turn to ask the server.
func (s *rejectionState) note() (patience time.Duration, ask bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.since.IsZero() {
		s.since = time.Now()
	}
	patience = deadAfter - time.Since(s.since)
	every := askEvery
	if patience <= 0 {
		every = time.Minute
	}
	ask = time.Since(s.askedAt) >= every
	if ask {
		s.askedAt = time.Now()
	}
	return patience, ask
}

// newer waits for the key after one that the vendor refused. It returns nil if
// none has come by the deadline, or none is to be expected.
func (f *Follower) newer(ctx context.Context, refused *followedKey, deadline time.Time) *followedKey {
	for {
		if latest := f.latest.Load(); latest != refused {
			return latest
		}
		patience, ask := refused.rejection.note()
		if ask {
			go f.askForCheck(refused)
		}
		wait := min(patience, time.Until(deadline))
		if wait <= 0 || ctx.Err() != nil || f.life.Err() != nil {
			return nil
		}
		sleep(ctx, min(wait, time.Second), refused.replaced)
	}
}

// askForCheck lets the server find a key that someone put straight into a store.
func (f *Follower) askForCheck(refused *followedKey) {
	shop, err := f.client.check(f.life, f.options.Shop, refused.Fingerprint)
	switch {
	case err != nil:
		f.options.Log.Debug("cannot ask for a check", "error", err)
	case shop.Fingerprint != refused.Fingerprint:
		if f.latest.Load() == refused {
			f.pollAgain()
		}
	case shop.KeyRejectedAt != nil && time.Since(*shop.KeyRejectedAt) > deadAfter:
		refused.rejection.set(*shop.KeyRejectedAt) // it died before this process saw it fail
	case shop.KeyStatus == KeyAccepted && shop.CheckError == "":
		refused.rejection.clear()
	}
}
