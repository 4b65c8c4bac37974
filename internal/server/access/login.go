package access

import (
	"context"
	"crypto/subtle"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/keyrelay/keyrelay/internal/shop"
)

// A Principal is an authenticated caller.
type Principal struct {
	Name string
	Grant
	ExpiresAt time.Time // of its token; zero for never
}

var (
	builtInAdmin = &Principal{Name: string(shop.BuiltInAdmin), Grant: Grant{Role: Admin}}
	anonymous    = &Principal{Name: "anonymous"}
)

// Authenticate returns who a bearer token stands for. From is the caller's address.
func (g *Gate) Authenticate(ctx context.Context, token, from string) (*Principal, error) {
	principal, err := g.identify(ctx, strings.TrimSpace(token))
	if !errors.Is(err, ErrUnauthenticated) {
		return principal, err
	}
	// Only failures are limited, so nobody can lock a valid caller out.
	address := network(from)
	_ = g.Deny(ctx, Request{Principal: anonymous, Action: Login, Subject: address}, "")
	if !g.failures.allow(address, g.Now()) {
		return nil, ErrTooManyFailures
	}
	return nil, err
}

func (g *Gate) identify(ctx context.Context, token string) (*Principal, error) {
	hash := hashToken(token)
	switch {
	case token == "":
		return nil, ErrUnauthenticated
	case subtle.ConstantTimeCompare([]byte(hash), []byte(g.adminHash)) == 1:
		return builtInAdmin, nil
	case !strings.HasPrefix(token, tokenPrefix):
		return g.identifyOIDC(ctx, token)
	}
	stored, err := g.Tokens.Token(ctx, hash)
	switch {
	case errors.Is(err, ErrNoToken):
		return nil, ErrUnauthenticated
	case err != nil:
		return nil, err
	case !stored.ExpiresAt.IsZero() && !g.Now().Before(stored.ExpiresAt):
		return nil, fmt.Errorf("%w: this one has expired", ErrUnauthenticated)
	}
	return &stored.Principal, nil
}
