package ledger

import (
	"context"
	"database/sql"
	"time"
)

// A tx is a write transaction, and the news that follows its commit.
type tx struct {
	*sql.Tx
	topics   []topic
	queued   bool
	outdates func() (release func()) // drops a cached row
}

// write runs do in a transaction. Once that has begun, the caller's going away
// does not interrupt it: an interrupted commit has no known outcome.
func (l *Ledger) write(ctx context.Context, do func(context.Context, *tx) error) error {
	conn, err := l.writer.Conn(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	begun, err := conn.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = begun.Rollback() }()
	t := &tx{Tx: begun}
	if err := do(ctx, t); err != nil {
		return err
	}
	if err := l.commit(ctx, t); err != nil {
		return err
	}
	for _, topic := range t.topics {
		l.watchers.wake(topic)
	}
	if t.queued {
		l.ring()
	}
	return nil
}

func (l *Ledger) commit(ctx context.Context, t *tx) error {
	if l.postgres {
		if err := notifyNodes(ctx, t); err != nil {
			return err
		}
	}
	if t.outdates != nil {
		defer t.outdates()()
	}
	return t.Commit()
}

// exclusive keeps out other transactions that name the same lock. SQLite has only
// one writer anyway.
func (l *Ledger) exclusive(ctx context.Context, t *tx, lock lockID) (err error) {
	if l.postgres {
		_, err = t.ExecContext(ctx, `SELECT pg_advisory_xact_lock($1)`, lock)
	}
	return err
}

type lockID int64

const (
	migrationLock lockID = 0x6b72_0001 + iota
	claimsLock
	auditLock
)
