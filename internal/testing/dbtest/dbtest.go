// Package dbtest gives each test a database of its own: SQLite, or PostgreSQL if
// KEYRELAY_TEST_POSTGRES has the URL of a server on which it may create some.
package dbtest

import (
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/keyrelay/keyrelay/internal/server/audit"
	"github.com/keyrelay/keyrelay/internal/server/ledger"
)

// Variable names the PostgreSQL server for tests.
const Variable = "KEYRELAY_TEST_POSTGRES"

// Postgres returns the URL of a new database, or "" if the tests run on SQLite.
func Postgres(t testing.TB) string {
	server := os.Getenv(Variable)
	if server == "" {
		return ""
	}
	name := "test_" + strings.ToLower(rand.Text()[:12])
	run := func(statement string) {
		conn, err := pgx.Connect(context.Background(), server)
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close(context.Background())
		if _, err := conn.Exec(context.Background(), statement); err != nil {
			t.Fatal(err)
		}
	}
	run("CREATE DATABASE " + name)
	t.Cleanup(func() { run("DROP DATABASE " + name + " WITH (FORCE)") })
	u, _ := url.Parse(server)
	u.Path = name
	return u.String()
}

// Open returns an empty ledger that lasts as long as the test.
func Open(t testing.TB) *ledger.Ledger {
	dir := t.TempDir()
	migrated, err := migratedFile()
	if err = errors.Join(err, os.WriteFile(filepath.Join(dir, ledger.SQLiteFile), migrated, 0o600)); err != nil {
		t.Fatal(err)
	}
	db, err := OpenAt(t.Context(), Postgres(t), dir)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = db.Close() })
	db.KeepAudit(audit.Chain{Key: []byte(rand.Text())})
	return db
}

// migratedFile is an empty SQLite database. The migrations take longer than many a test, so they run only once.
var migratedFile = sync.OnceValues(func() ([]byte, error) {
	dir, err := os.MkdirTemp("", "dbtest")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	db, err := OpenAt(context.Background(), "", dir)
	if err != nil {
		return nil, err
	} else if err := db.Close(); err != nil {
		return nil, err
	}
	return os.ReadFile(filepath.Join(dir, ledger.SQLiteFile))
})

// OpenAt opens the PostgreSQL database at url or, with none, SQLite in dir.
func OpenAt(ctx context.Context, url, dir string) (*ledger.Ledger, error) {
	log := slog.New(slog.DiscardHandler)
	if url == "" {
		return ledger.OpenSQLite(ctx, dir, log)
	}
	return ledger.OpenPostgres(ctx, url, 5, log)
}
