package cli

import (
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/keyrelay/keyrelay/client"
)

// A timeline prints what happens in a rotation as it comes, and nothing twice.
type timeline struct {
	out io.Writer

	id       string
	seen     int
	warned   []string
	received time.Time
}

// update prints what is new. Times count from when the key was received, which is
// when Keyrelay's part of the outage begins.
func (p *timeline) update(r *client.Rotation) {
	if r.ID != p.id {
		*p = timeline{out: p.out, id: r.ID}
	}
	for _, entry := range r.Timeline[min(p.seen, len(r.Timeline)):] {
		if entry.Step == "received" {
			p.received = entry.At
		}
		elapsed := ""
		if !p.received.IsZero() {
			elapsed = fmt.Sprintf("+%d ms", entry.At.Sub(p.received).Milliseconds())
		}
		fmt.Fprintf(p.out, "%10s  %-10s %s\n", elapsed, entry.Step, entry.Detail)
	}
	p.seen = len(r.Timeline)
	for _, warning := range r.Warnings {
		if !slices.Contains(p.warned, warning) {
			p.warned = append(p.warned, warning)
			fmt.Fprintf(p.out, "%10s  %-10s %s\n", "", "warning", warning)
		}
	}
}
