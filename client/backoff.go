package client

import (
	"context"
	"math/rand/v2"
	"time"
)

// A backOff doubles its pauses, with jitter so that a fleet does not return as one.
type backOff struct{ last time.Duration }

func (b *backOff) sleep(ctx context.Context, longest time.Duration, wake <-chan struct{}) {
	b.last = min(max(2*b.last, 200*time.Millisecond), longest)
	sleep(ctx, b.last/2+rand.N(b.last/2), wake)
}

func sleep(ctx context.Context, d time.Duration, wake <-chan struct{}) {
	select {
	case <-ctx.Done():
	case <-wake:
	case <-time.After(d):
	}
}
