package ledger

import (
	"context"
	"time"
)

// Prune drops the rotations that began before a time, except those that are open
// or made a current key.
func (l *Ledger) Prune(ctx context.Context, before time.Time) error {
	_, err := l.writer.ExecContext(ctx, `DELETE FROM rotations WHERE NOT live AND created_at < $1`, before.UnixMilli())
	return err
}

// QueueDepth counts the deliveries that have yet to succeed or be given up.
func (l *Ledger) QueueDepth(ctx context.Context) (n int, err error) {
	err = l.reader.QueryRowContext(ctx, `SELECT count(*) FROM river_job WHERE state IN ('available', 'running', 'retryable', 'scheduled')`).Scan(&n)
	return n, err
}
