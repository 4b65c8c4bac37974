package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/schedule"
)

// done reports a command that has no result but its success.
func (c *call) done(err error, what string) error {
	if err != nil {
		return err
	}
	return show(c, map[string]string{what: c.args[0]}, func(w io.Writer) { row(w, c.args[0]+": "+what) })
}

// show prints a result as JSON, or else as text, in which tabs make columns.
func show[T any](c *call, result T, text func(io.Writer)) error {
	if c.json {
		encoder := json.NewEncoder(c.out)
		encoder.SetIndent("", "  ")
		encoder.SetEscapeHTML(false)
		return encoder.Encode(result)
	}
	table := newTable(c.out)
	text(table)
	return table.Flush()
}

func newTable(w io.Writer) *tabwriter.Writer { return tabwriter.NewWriter(w, 0, 0, 2, ' ', 0) }

func row(w io.Writer, cells ...string) {
	fmt.Fprintln(w, strings.TrimRight(strings.Join(cells, "\t"), "\t"))
}

// all returns every item of a list, in the shape of one page.
func all[T any](items iter.Seq2[T, error]) (client.Page[T], error) {
	page := client.Page[T]{Items: []T{}}
	for item, err := range items {
		if err != nil {
			return page, err
		}
		page.Items = append(page.Items, item)
	}
	return page, nil
}

func age(t *time.Time) string {
	if t == nil {
		return "-"
	}
	return schedule.FormatDuration(max(time.Since(*t), time.Second).Truncate(time.Second))
}

func when(t *time.Time, otherwise string) string {
	if t == nil {
		return otherwise
	}
	return schedule.FormatRelative(*t, time.Now())
}

func delay(ms int64) string {
	if ms == 0 {
		return "-"
	}
	return schedule.FormatDuration(time.Duration(ms) * time.Millisecond)
}
