// Package ledger keeps Keyrelay's state in SQLite or PostgreSQL, on one set of
// queries.
//
// A shop is loaded whole, changed in memory and saved in one transaction, which
// also queues its deliveries. The rules live in package rotation; this one only
// makes them durable and tells watchers.
package ledger

import (
	"context"
	"database/sql"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"time"

	"github.com/pressly/goose/v3"
	"github.com/riverqueue/river"
	"github.com/riverqueue/river/riverdriver"
	"github.com/riverqueue/river/rivermigrate"

	"github.com/keyrelay/keyrelay/internal/access"
	"github.com/keyrelay/keyrelay/internal/audit"
	"github.com/keyrelay/keyrelay/internal/rotation"
)

//go:embed migrations/*.sql
var migrations embed.FS

// A Ledger is an open database.
type Ledger struct {
	writer, reader *sql.DB
	postgres       bool
	driver         riverdriver.Driver[*sql.Tx]
	queue          *river.Client[*sql.Tx] // only inserts
	chain          audit.Chain
	log            *slog.Logger

	watchers watchers
	heads    lookup[rotation.ShopName, rotation.Head]
	tokens   lookup[access.TokenHash, *access.Token]
	doorbell chan struct{} // SQLite only: a job was queued
	closers  []func() error
}

// Close closes the database.
func (l *Ledger) Close() (err error) {
	for i := len(l.closers) - 1; i >= 0; i-- {
		err = errors.Join(err, l.closers[i]())
	}
	return err
}

// Shared reports whether other nodes may be using the database.
func (l *Ledger) Shared() bool { return l.postgres }

// Ping fails if the database does not answer.
func (l *Ledger) Ping(ctx context.Context) error {
	var n int
	return l.reader.QueryRowContext(ctx, `SELECT count(*) FROM settings`).Scan(&n)
}

func (l *Ledger) migrate(ctx context.Context, dialect goose.Dialect) error {
	files, _ := fs.Sub(migrations, "migrations")
	ours, err := goose.NewProvider(dialect, l.writer, files)
	if err != nil {
		return err
	}
	if found, known, err := ours.GetVersions(ctx); err != nil {
		return err
	} else if found > known {
		return fmt.Errorf("the database is from a newer release of Keyrelay (format %d; this one knows up to %d); run that release, or restore a backup", found, known)
	}
	if _, err := ours.Up(ctx); err != nil {
		return err
	}
	rivers, err := rivermigrate.New(l.driver, &rivermigrate.Config{Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		return err
	}
	if _, err := rivers.Migrate(ctx, rivermigrate.DirectionUp, nil); err != nil {
		return err
	}
	l.queue, err = river.NewClient(l.driver, &river.Config{Logger: l.log})
	return err
}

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

// read runs do on one snapshot of the database.
func (l *Ledger) read(ctx context.Context, do func(querier) error) error {
	options := &sql.TxOptions{ReadOnly: true}
	if l.postgres {
		options.Isolation = sql.LevelRepeatableRead
	}
	snapshot, err := l.reader.BeginTx(ctx, options)
	if err != nil {
		return err
	}
	defer func() { _ = snapshot.Rollback() }()
	return do(snapshot)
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

type querier interface {
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
	QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row
}

// collect returns what scan makes of each row.
func collect[T any](ctx context.Context, q querier, scan func(*sql.Rows) (T, error), query string, args ...any) (items []T, err error) {
	rows, err := q.QueryContext(ctx, query, args...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	for rows.Next() {
		item, err := scan(rows)
		if err != nil {
			return nil, err
		}
		items = append(items, item)
	}
	return items, rows.Err()
}

// column scans a row of one column.
func column[T any](rows *sql.Rows) (value T, err error) {
	err = rows.Scan(&value)
	return value, err
}

// changed reports whether a statement touched a row.
func changed(result sql.Result, err error) (bool, error) {
	if err != nil {
		return false, err
	}
	n, err := result.RowsAffected()
	return n > 0, err
}

// millis is NULL for the zero time. It rounds up, so that a row is never found
// due before its time.
func millis(t time.Time) sql.NullInt64 {
	return sql.NullInt64{Int64: t.Add(time.Millisecond - 1).UnixMilli(), Valid: !t.IsZero()}
}
