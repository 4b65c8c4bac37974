package rotation

import (
	"math/rand/v2"
	"time"
)

// An Attempt says when a step may next be claimed. The zero Attempt says now.
type Attempt struct {
	At       time.Time `json:"at,omitzero"`
	Failures int       `json:"failures,omitempty"`
}

// The longest waits between tries.
const (
	duringOutage = 8 * time.Second
	atLeisure    = 5 * time.Minute
)

// retry waits 1, 2, 4… seconds with jitter, as the vendor asks, but no more than
// longest and no less than least.
func (a *Attempt) retry(now time.Time, longest, least time.Duration) {
	wait := min(time.Second<<min(a.Failures, 20), longest)
	a.At = now.Add(max(wait+rand.N(wait/8), least))
	a.Failures++
}
