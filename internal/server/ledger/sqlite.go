package ledger

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/gofrs/flock"
	"github.com/pressly/goose/v3"
	"github.com/riverqueue/river/riverdriver/riversqlite"
	_ "modernc.org/sqlite" // the driver

	"github.com/keyrelay/keyrelay/internal/server/access"
	"github.com/keyrelay/keyrelay/internal/shop"
)

// SQLiteFile is the database's name in its directory.
const SQLiteFile = "keyrelay.db"

// OpenSQLite opens or makes the database in dir, which no other process may have open.
func OpenSQLite(ctx context.Context, dir string, log *slog.Logger) (*Ledger, error) {
	lock := flock.New(filepath.Join(dir, "keyrelay.lock"))
	if locked, err := lock.TryLock(); err != nil {
		return nil, err
	} else if !locked {
		return nil, fmt.Errorf("another Keyrelay server is using %s; stop it, or use PostgreSQL for several nodes", dir)
	}
	l := &Ledger{log: log, closers: []func() error{lock.Unlock}}
	l.heads = newCache[shop.Name, shop.Head]()
	l.tokens = newCache[access.TokenHash, *access.Token]()
	l.instances = newCache[instanceKey, lastAck]()
	if err := l.openSQLite(ctx, filepath.Join(dir, SQLiteFile)); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

func (l *Ledger) openSQLite(ctx context.Context, file string) error {
	// SQLite would make the file readable by all, and gives its log the same mode.
	created, err := os.OpenFile(file, os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return err
	}
	if err := created.Close(); err != nil {
		return err
	}
	// One writer, so that transactions queue in Go and never find the file busy.
	// secure_delete overwrites a sealed key once it is no longer needed.
	if l.writer, err = sqlitePool(file, 1, "journal_mode(WAL)", "synchronous(FULL)", "foreign_keys(1)", "secure_delete(1)"); err != nil {
		return err
	}
	l.closers = append(l.closers, l.writer.Close)
	l.driver = riversqlite.New(l.writer.DB)
	if err := l.migrate(ctx, goose.DialectSQLite3); err != nil {
		return err
	}
	if l.reader, err = sqlitePool(file, 4, "query_only(1)"); err != nil {
		return err
	}
	l.closers = append(l.closers, l.reader.Close)
	return nil
}

func sqlitePool(file string, size int, pragmas ...string) (pool, error) {
	absolute, err := filepath.Abs(file)
	if err != nil {
		return pool{}, err
	}
	query := url.Values{"_pragma": append([]string{"busy_timeout(5000)"}, pragmas...), "_txlock": {"immediate"}}
	name := url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(absolute), "/"), RawQuery: query.Encode()}
	db, err := sql.Open("sqlite", name.String())
	if err != nil {
		return pool{}, err
	}
	db.SetMaxOpenConns(size)
	db.SetMaxIdleConns(size)
	return pool{db}, nil
}
