package access

import (
	"context"
	"crypto/subtle"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/keyrelay/keyrelay/internal/rotation"
)

// A Role is a set of permissions in the default policies.
type Role string

// The roles.
const (
	Admin    Role = "admin"
	Operator Role = "operator"
	Consumer Role = "consumer"
	Auditor  Role = "auditor"
)

const maxShops = 1000

// A Grant is a role, for some shops or, if none is named, for all.
type Grant struct {
	Role  Role                `yaml:"role"`
	Shops []rotation.ShopName `yaml:"shops"`
}

// Check refuses a grant that would not mean what it seems to.
func (g Grant) Check() error {
	mistake := func(field, text string) error { return &rotation.FieldError{Field: field, Err: errors.New(text)} }
	switch {
	case g.Role != Admin && g.Role != Operator && g.Role != Consumer && g.Role != Auditor:
		return mistake("role", "must be admin, operator, consumer or auditor")
	case g.Role == Admin && len(g.Shops) > 0:
		return mistake("shops", "an admin cannot be limited to shops")
	case g.Role == Consumer && len(g.Shops) == 0:
		return mistake("shops", "a consumer needs the shops whose keys it may read")
	case len(g.Shops) > maxShops:
		return mistake("shops", fmt.Sprintf("at most %d can be named", maxShops))
	}
	for _, shop := range g.Shops {
		if err := rotation.CheckName("shops", string(shop)); err != nil {
			return err
		}
	}
	return nil
}

// A Principal is an authenticated caller.
type Principal struct {
	Name string
	Grant
	ExpiresAt time.Time // of its token; zero for never
}

var (
	builtInAdmin = &Principal{Name: "admin", Grant: Grant{Role: Admin}}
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

// network returns the part of an address that one caller cannot vary at will.
func network(hostPort string) string {
	parsed, err := netip.ParseAddrPort(hostPort)
	if addr := parsed.Addr().Unmap(); err == nil && addr.Is6() {
		return netip.PrefixFrom(addr.WithZone(""), 64).Masked().String()
	} else if err == nil {
		return addr.String()
	}
	return "unknown"
}

// failures counts failed logins by address, a minute at a time.
type failures struct {
	mu     sync.Mutex
	minute time.Time
	counts map[string]int
}

func (f *failures) allow(address string, now time.Time) bool {
	const perMinute, mostAddresses = 20, 10_000
	f.mu.Lock()
	defer f.mu.Unlock()
	if now.Sub(f.minute) >= time.Minute {
		f.minute, f.counts = now, map[string]int{}
	}
	if f.counts[address] == 0 && len(f.counts) >= mostAddresses {
		return false
	}
	f.counts[address]++
	return f.counts[address] <= perMinute
}
