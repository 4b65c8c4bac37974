package ledger

import (
	"context"
	"database/sql"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/keyrelay/keyrelay/internal/server/access"
	"github.com/keyrelay/keyrelay/internal/shop"
)

// A tx is a write transaction, and the news that follows its commit.
//
// Its statements run in order, but wait until a result is needed or it commits.
// PostgreSQL then gets them in one round trip, of which a rotation is mostly made.
type tx struct {
	postgres bool
	conn     *sql.Conn
	begun    *sql.Tx
	waiting  []statement

	topics   []topic
	outdated outdated
}

// outdated lists the rows that a transaction changes and that a lookup may have cached.
type outdated struct {
	heads     []shop.Name
	tokens    []access.TokenHash
	instances []instanceKey
}

// exec adds a statement. If it fails, so does the next query or the commit.
func (t *tx) exec(query string, args ...any) {
	t.waiting = append(t.waiting, statement{query, args, func(row) error { return nil }})
}

// run implements querier.
func (t *tx) run(ctx context.Context, statements ...statement) error {
	t.waiting = append(t.waiting, statements...)
	return t.flush(ctx)
}

func (t *tx) flush(ctx context.Context) error {
	statements := t.waiting
	t.waiting = nil
	if t.postgres && len(statements) > 0 {
		return t.conn.Raw(func(conn any) error { return pipeline(ctx, conn.(*stdlib.Conn).Conn(), statements) })
	}
	for _, s := range statements {
		if err := s.read(t.begun.QueryContext(ctx, s.query, s.args...)); err != nil {
			return err
		}
	}
	return nil
}

func pipeline(ctx context.Context, conn *pgx.Conn, statements []statement) error {
	var batch pgx.Batch
	for _, s := range statements {
		batch.Queue(s.query, s.args...).Query(func(rows pgx.Rows) error { return s.visitAll(rows) })
	}
	return conn.SendBatch(ctx, &batch).Close()
}

// write runs do in a transaction of ordinary length.
func (l *Ledger) write(ctx context.Context, do func(context.Context, *tx) error) error {
	return l.writeWithin(ctx, 10*time.Second, do)
}

// writeWithin runs do in a transaction. Once that has begun, the caller's going
// away does not interrupt it: an interrupted commit has no known outcome.
func (l *Ledger) writeWithin(ctx context.Context, limit time.Duration, do func(context.Context, *tx) error) error {
	conn, err := l.writer.Conn(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), limit)
	defer cancel()
	begun, err := conn.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = begun.Rollback() }()
	t := &tx{postgres: l.postgres, conn: conn, begun: begun}
	if err := do(ctx, t); err != nil {
		return err
	}
	if err := l.commit(ctx, t); err != nil {
		return err
	}
	for _, topic := range t.topics {
		l.watchers.wake(topic)
	}
	return nil
}

func (l *Ledger) commit(ctx context.Context, t *tx) error {
	if t.postgres {
		t.notifyNodes()
	}
	if err := t.flush(ctx); err != nil {
		return err
	}
	defer l.heads.drop(t.outdated.heads)()
	defer l.tokens.drop(t.outdated.tokens)()
	defer l.instances.drop(t.outdated.instances)()
	return t.begun.Commit()
}

// exclusive keeps out other transactions that name the same lock. SQLite has only
// one writer anyway.
func (t *tx) exclusive(lock lockID) {
	if t.postgres {
		t.exec(`SELECT pg_advisory_xact_lock($1)`, lock)
	}
}

// skipLocked ends a SELECT so that it locks its rows, and leaves out those that another
// transaction has locked.
func (t *tx) skipLocked() string {
	if t.postgres {
		return "FOR UPDATE SKIP LOCKED"
	}
	return ""
}

type lockID int64

const (
	migrationLock lockID = 0x6b72_0001 + iota
	reservationsLock
	auditLock
)
