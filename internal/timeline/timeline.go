// Package timeline prints a rotation's steps for a terminal, as they come.
package timeline

import (
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/keyrelay/keyrelay/client"
)

// A Printer remembers how much of a rotation it has printed.
type Printer struct {
	Out io.Writer

	id       string
	seen     int
	warned   []string
	received time.Time
}

// Print prints what is new. Times count from when the key was received, which is
// when Keyrelay's part of the outage begins.
func (p *Printer) Print(r *client.Rotation) {
	if r.ID != p.id {
		*p = Printer{Out: p.Out, id: r.ID}
	}
	for _, entry := range r.Timeline[min(p.seen, len(r.Timeline)):] {
		if entry.Step == "received" {
			p.received = entry.At
		}
		elapsed := ""
		if !p.received.IsZero() {
			elapsed = fmt.Sprintf("+%d ms", entry.At.Sub(p.received).Milliseconds())
		}
		fmt.Fprintf(p.Out, "%10s  %-10s %s\n", elapsed, entry.Step, entry.Detail)
	}
	p.seen = len(r.Timeline)
	for _, warning := range r.Warnings {
		if !slices.Contains(p.warned, warning) {
			p.warned = append(p.warned, warning)
			fmt.Fprintf(p.Out, "%10s  %-10s %s\n", "", "warning", warning)
		}
	}
}
