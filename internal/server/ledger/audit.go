package ledger

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/keyrelay/keyrelay/internal/server/audit"
)

const auditHead = "audit_head"

// KeepAudit sets the chain that links audit entries. It must precede any entry,
// and a commit of a key makes one.
func (l *Ledger) KeepAudit(chain audit.Chain) { l.chain = chain }

// AppendAudit implements [audit.Store].
func (l *Ledger) AppendAudit(ctx context.Context, entries []audit.Entry) error {
	return l.write(ctx, func(ctx context.Context, t *tx) error { return l.appendAudit(ctx, t, entries) })
}

func (l *Ledger) appendAudit(ctx context.Context, t *tx, entries []audit.Entry) error {
	t.exclusive(auditLock)
	head, last, err := loadAuditHead(ctx, t)
	if err != nil {
		return err
	}
	// A head that was set back must not make new entries collide, and so lock everyone out.
	head.Seq = max(head.Seq, last)
	head = l.chain.Link(head, entries)
	for _, e := range entries {
		t.exec(`INSERT INTO audit VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)`,
			e.Seq, e.At.UnixMilli(), e.Principal, e.Action, e.Shop, e.Allowed, e.Generation, e.Subject, e.Repeats, e.Hash)
	}
	t.putSetting(auditHead, encodeHead(head))
	return nil
}

func encodeHead(head audit.Head) string { return fmt.Sprint(head.Seq, " ", head.MAC, " ", head.Hash) }

// AuditHead implements [audit.Store].
func (l *Ledger) AuditHead(ctx context.Context) (audit.Head, error) {
	head, _, err := loadAuditHead(ctx, l.reader)
	return head, err
}

// loadAuditHead returns the head, which fails verification if it is missing or
// garbled, and the number of the last entry that is really there.
func loadAuditHead(ctx context.Context, q querier) (head audit.Head, last int64, err error) {
	var text string
	err = q.run(ctx, statement{
		query: `SELECT coalesce((SELECT value FROM settings WHERE name = $1), ''), coalesce((SELECT max(seq) FROM audit), 0)`,
		args:  []any{auditHead},
		visit: func(from row) error { return from.Scan(&text, &last) },
	})
	_, _ = fmt.Sscan(text, &head.Seq, &head.MAC, &head.Hash)
	return head, last, err
}

// Audit implements [audit.Store].
func (l *Ledger) Audit(ctx context.Context, f audit.Filter) ([]audit.Entry, error) {
	conditions, args := []string{"TRUE"}, []any{f.Limit}
	where := func(wanted bool, condition string, value any) {
		if wanted {
			args = append(args, value)
			conditions = append(conditions, fmt.Sprintf("%s $%d", condition, len(args)))
		}
	}
	where(f.Principal != "", "principal =", f.Principal)
	where(f.Action != "", "action =", f.Action)
	where(f.Shop != "", "shop =", f.Shop)
	where(f.Allowed != nil, "allowed =", f.Allowed)
	where(!f.Since.IsZero(), "at >=", f.Since.UnixMilli())
	where(!f.Until.IsZero(), "at <", f.Until.UnixMilli())
	where(f.Cursor != 0 && f.Oldest, "seq >", f.Cursor)
	where(f.Cursor != 0 && !f.Oldest, "seq <", f.Cursor)
	order := "DESC"
	if f.Oldest {
		order = "ASC"
	}
	return collect(ctx, l.reader, func(from row) (e audit.Entry, err error) {
		var at int64
		err = from.Scan(&e.Seq, &at, &e.Principal, &e.Action, &e.Shop, &e.Allowed, &e.Generation, &e.Subject, &e.Repeats, &e.Hash)
		e.At = time.UnixMilli(at).UTC()
		return e, err
	}, `SELECT seq, at, principal, action, shop, allowed, generation, subject, repeats, hash FROM audit WHERE `+
		strings.Join(conditions, " AND ")+` ORDER BY seq `+order+` LIMIT $1`, args...)
}
