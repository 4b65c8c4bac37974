package console

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/keyrelay/keyrelay/internal/shop"
)

const (
	chartRowHeight  = 38
	chartAxisHeight = 22
)

// A chart shows the parts of a rotation as bars on one time axis. Positions across it are
// percentages, so that it fits any width and its text keeps its size.
type chart struct {
	Bars   []bar
	Ticks  []tick
	AxisY  int
	Height int
}

type bar struct {
	Label, Note, Tone string
	from, to          time.Time
	X, Width          float64
	Y                 int
}

type tick struct {
	X      float64
	Label  string
	Anchor string
}

// chartOf returns nil for a rotation that has not committed a key.
func chartOf(r *shop.Rotation, now time.Time) *chart {
	if r.Generation == 0 || r.ReceivedAt.IsZero() {
		return nil
	}
	c := &chart{Bars: barsOf(r, cmp.Or(r.EndedAt, now))}
	first, last := r.ReceivedAt, r.ReceivedAt.Add(10*time.Millisecond)
	for _, b := range c.Bars {
		first, last = slices.MinFunc([]time.Time{first, b.from}, time.Time.Compare), slices.MaxFunc([]time.Time{last, b.to}, time.Time.Compare)
	}
	across := func(at time.Time) float64 {
		return math.Round(10_000*at.Sub(first).Seconds()/last.Sub(first).Seconds()) / 100
	}
	for i := range c.Bars {
		const narrowest = 0.6
		b := &c.Bars[i]
		b.X, b.Y = min(across(b.from), 100-narrowest), i*chartRowHeight
		b.Width = max(math.Round(100*(across(b.to)-b.X))/100, narrowest)
	}
	c.AxisY = len(c.Bars) * chartRowHeight
	c.Height = c.AxisY + chartAxisHeight
	for i, anchor := range []string{"start", "middle", "middle", "middle", "end"} {
		c.Ticks = append(c.Ticks, tick{float64(25 * i), length(last.Sub(first) * time.Duration(i) / 4), anchor})
	}
	return c
}

// barsOf draws what has not finished up to the end of the rotation, or to the present.
func barsOf(r *shop.Rotation, end time.Time) (bars []bar) {
	committed := r.ReceivedAt
	for _, entry := range r.Timeline {
		if entry.Kind == shop.EntryProbe {
			committed = entry.At // the last verdict and the commit are one transaction
		}
	}
	add := func(label string, to time.Time, state string) {
		if to.IsZero() {
			bars = append(bars, bar{Label: label, Note: state, Tone: tone(state), from: committed, to: end})
		} else {
			bars = append(bars, bar{Label: label, Note: state + " " + length(to.Sub(r.ReceivedAt)) + " after the key came", Tone: "good", from: committed, to: to})
		}
	}
	if outage := r.Outage(); outage != nil && outage.DeadMS > 0 {
		dead := time.Duration(outage.DeadMS) * time.Millisecond
		bars = append(bars, bar{Label: "Key dead", Note: length(dead), Tone: "bad", from: committed.Add(-dead), to: committed})
	}
	bars = append(bars, bar{Label: "Probe", Note: length(committed.Sub(r.ReceivedAt)), Tone: "good", from: r.ReceivedAt, to: committed})
	for _, l := range r.Locations {
		if l.Holds != r.Generation {
			add(l.String(), time.Time{}, string(l.State))
		} else if !l.Since.IsZero() { // the first release did not record it
			add(l.String(), l.Since, string(l.State))
		}
	}
	for _, c := range r.Consumers {
		if c.State == shop.ConsumerConfirmed && c.DelayMS > 0 {
			add(string(c.Name), r.ReceivedAt.Add(time.Duration(c.DelayMS)*time.Millisecond), string(c.State))
		} else if c.Lags() {
			add(string(c.Name), time.Time{}, string(c.State))
		}
	}
	return bars
}

// length is finer than schedule.FormatDuration, so that neighbouring ticks differ.
func length(d time.Duration) string {
	switch {
	case d < time.Second:
		return fmt.Sprintf("%d ms", max(0, d.Milliseconds()))
	case d < 10*time.Minute:
		return fmt.Sprintf("%.3g s", d.Seconds())
	case d < 10*time.Hour:
		return fmt.Sprintf("%.0f min", d.Minutes())
	}
	return fmt.Sprintf("%.0f h", d.Hours())
}
