package console

import (
	"context"
	"net/http"
	"strconv"

	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/internal/server/access"
	"github.com/keyrelay/keyrelay/internal/server/audit"
	"github.com/keyrelay/keyrelay/internal/shop"
)

func (c *console) audit(ctx context.Context, v *visit) error {
	filter := audit.Filter{Shop: redact.Line(v.Query("shop")), Principal: redact.Line(v.Query("principal")), Limit: pageSize}
	filter.Cursor, _ = strconv.ParseInt(v.Query("before"), 10, 64)
	if v.Query("denied") != "" {
		filter.Allowed = new(false)
	}
	if err := c.Gate.Trail.Flush(ctx); err != nil {
		return err
	}
	entries, err := c.Ledger.Audit(ctx, filter)
	if err != nil {
		return err
	}
	data := struct {
		Filter  audit.Filter
		Entries []audit.Entry
		Older   int64
	}{Filter: filter}
	for _, e := range entries {
		if c.Gate.May(v.principal, access.ReadAudit, shop.Name(e.Shop)) {
			data.Entries = append(data.Entries, e)
		}
	}
	if len(entries) == pageSize {
		data.Older = entries[pageSize-1].Seq
	}
	render(c, v, http.StatusOK, "audit", "", data)
	return nil
}
