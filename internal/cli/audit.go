package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/schedule"
)

func auditCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "audit", Short: "List the audit trail, newest first; with --json, export it as JSON Lines", Args: cobra.NoArgs}
	var filter client.AuditFilter
	cmd.Flags().StringVar(&filter.Shop, "shop", "", "only entries of this `SHOP`")
	cmd.Flags().StringVar(&filter.Principal, "principal", "", "only entries of this `NAME`")
	cmd.Flags().StringVar(&filter.Action, "action", "", "only this `ACTION`, such as key.read")
	denied := cmd.Flags().Bool("denied", false, "only denials")
	since := cmd.Flags().String("since", "", "only entries since a `TIME`: 7d, 2027-01-31 (UTC) or RFC 3339")
	limit := cmd.Flags().Int("limit", 0, "at most `N` entries (default 50, and all with --json)")
	cmd.AddCommand(verifyCommand())
	return remote(cmd, func(ctx context.Context, c *call) (err error) {
		if filter.Since, err = parseSince(*since); err != nil {
			return err
		}
		if *denied {
			filter.Allowed = new(false)
		}
		return c.printAudit(ctx, filter, *limit)
	})
}

func parseSince(text string) (time.Time, error) {
	if ago, err := schedule.ParseDuration(text); err == nil {
		return time.Now().Add(-ago), nil
	}
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		if at, err := time.Parse(layout, text); err == nil || text == "" {
			return at, nil
		}
	}
	return time.Time{}, usage("--since takes a length of time such as 7d, or a date such as 2027-01-31")
}

func (c *call) printAudit(ctx context.Context, filter client.AuditFilter, limit int) error {
	var entries []client.AuditEntry
	seen := 0
	for entry, err := range c.Audit(ctx, filter) {
		if err == nil && c.json {
			err = json.NewEncoder(c.out).Encode(entry)
		} else {
			entries = append(entries, entry)
			limit = cmp.Or(limit, 50)
		}
		seen++
		if err != nil {
			return err
		} else if seen == limit {
			break
		}
	}
	if c.json {
		return nil
	}
	return show(c, entries, func(w io.Writer) {
		row(w, "TIME", "PRINCIPAL", "ACTION", "SHOP", "RESULT", "DETAIL")
		for _, e := range entries {
			detail := e.Subject
			if e.Generation > 0 {
				detail += fmt.Sprint(" generation ", e.Generation)
			}
			if e.Repeats > 0 {
				detail += fmt.Sprintf(" (%d more times)", e.Repeats)
			}
			result := map[bool]string{true: "allowed", false: "DENIED"}[e.Allowed]
			row(w, e.At.Local().Format(time.DateTime), e.Principal, e.Action, cmp.Or(e.Shop, "-"), result, cmp.Or(strings.TrimSpace(detail), "-"))
		}
	})
}

func verifyCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "verify", Short: "Check that no audit entry has been changed or removed", Args: cobra.NoArgs}
	return remote(cmd, func(ctx context.Context, c *call) error {
		verdict, err := c.VerifyAudit(ctx)
		if err != nil {
			return err
		}
		err = show(c, verdict, func(w io.Writer) {
			if verdict.Intact {
				fmt.Fprintf(w, "The audit trail is intact: %d entries, and the last has the hash %s.\n", verdict.Entries, verdict.Hash)
			}
		})
		if !verdict.Intact {
			return errors.Join(err, errors.New("the audit trail has been tampered with: "+verdict.Fault))
		}
		return err
	})
}
