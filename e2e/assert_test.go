package e2e

import (
	"os"
	"strings"
	"testing"
	"time"

	"github.com/keyrelay/keyrelay/internal/testing/dbtest"
)

func (b *bed) wantReply(r reply, status int, says string) reply {
	b.Helper()
	if r.StatusCode != status || !strings.Contains(r.body, says) {
		b.Errorf("%s %s: got %d %.600s\nwant %d and %q", r.Request.Method, r.Request.URL.Path, r.StatusCode, r.body, status, says)
	}
	return r
}

func (b *bed) must(err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

// get returns a call's result, and ends the test if there is none: get(call())(b).
func get[T any](value T, err error) func(*bed) T {
	return func(b *bed) T { b.Helper(); b.must(err); return value }
}

func want[T comparable](b *bed, what string, got, want T) {
	b.Helper()
	if got != want {
		b.Errorf("%s = %v, want %v", what, got, want)
	}
}

func (b *bed) wantText(text, part string) {
	b.Helper()
	if !strings.Contains(text, part) {
		b.Errorf("%.2000q does not say %q", text, part)
	}
}

func (b *bed) eventually(what string, holds func() bool) {
	b.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			b.Fatalf("gave up waiting for %s", what)
		}
	}
}

// needs skips a test for want of something, except in CI.
func needs(t testing.TB, what string, present bool) {
	t.Helper()
	if !present && os.Getenv("CI") != "" {
		t.Fatalf("CI must provide %s", what)
	} else if !present {
		t.Skipf("needs %s", what)
	}
}

// onPostgres skips a test of several nodes in the run on SQLite.
func onPostgres(t testing.TB) {
	if os.Getenv(dbtest.Variable) == "" {
		t.Skipf("needs PostgreSQL in %s; CI runs the tests once with it and once without", dbtest.Variable)
	}
}
