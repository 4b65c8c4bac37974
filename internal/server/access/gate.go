// Package access says who a caller is and what they may do.
//
// Decisions are Cedar policies, and whatever none permits is denied. One call,
// [Gate.Allow], both decides and records, so neither can be forgotten.
package access

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/cedar-policy/cedar-go"

	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/internal/server/audit"
	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/internal/textfile"
	"github.com/keyrelay/keyrelay/policies"
)

var (
	// ErrUnauthenticated is returned for a token that is missing, unknown, revoked or expired.
	ErrUnauthenticated = errors.New("a valid token is needed")
	// ErrTooManyFailures takes its place for an address that keeps failing.
	ErrTooManyFailures = errors.New("too many failed logins from this address; a valid token still works")
	// ErrDenied is returned when no policy permits a request.
	ErrDenied = errors.New("not allowed")
)

// Options are a Gate's collaborators.
type Options struct {
	AdminToken string
	Tokens     TokenStore
	Trail      *audit.Trail
	Log        *slog.Logger
	Now        func() time.Time
}

// A Gate authenticates, authorises and audits.
type Gate struct {
	Options
	adminHash TokenHash
	rules     atomic.Pointer[Rules]
	failures  failures
}

// New returns a Gate that follows rules.
func New(options Options, rules *Rules) *Gate {
	g := &Gate{Options: options, adminHash: HashToken(options.AdminToken)}
	g.SetRules(rules)
	return g
}

// SetRules replaces the rules, also for the readers that are waiting.
func (g *Gate) SetRules(rules *Rules) { g.rules.Store(rules) }

// Rules are all that the configuration says about access.
type Rules struct {
	policies  *cedar.PolicySet
	decisions decisions
	oidc      []OIDCRule
	issuers   map[issuerID]*oidcIssuer
	sso       *SSO
}

// NewRules adds the policies in files to the default ones. It calls no OIDC issuer.
func NewRules(policyFiles []string, oidc []OIDCRule, sso *SSO) (_ *Rules, err error) {
	r := &Rules{policies: cedar.NewPolicySet(), oidc: oidc, sso: sso}
	if err := r.addPolicies("default", []byte(policies.Access)); err != nil {
		return nil, err
	}
	for _, file := range policyFiles {
		text, err := textfile.ReadFile(file, 1<<20)
		if err != nil {
			return nil, err
		}
		if err := r.addPolicies(file, textfile.Decode(text)); err != nil {
			return nil, fmt.Errorf("%s: %w", file, err)
		}
	}
	r.issuers, err = oidcIssuers(oidc)
	return r, err
}

// A Request is something that a principal wants to do.
type Request struct {
	Principal  *Principal
	Action     Action
	Shop       shop.Name       // empty if it concerns no one shop
	Subject    string          // the consumer, token or rotation
	Generation shop.Generation // of a key that is about to be sent
}

// Allow decides a request and records it. If it cannot be recorded, it is not allowed.
func (g *Gate) Allow(ctx context.Context, r Request) error {
	if !g.May(r.Principal, r.Action, r.Shop) {
		return g.Deny(ctx, r, "")
	}
	var err error
	switch how := recording[r.Action]; {
	case how == listed:
		err = g.Trail.Record(ctx, r.entry(true))
	case how == counted, how == countedByGeneration && r.Generation > 0:
		err = g.Trail.Count(ctx, r.entry(true))
	}
	if err != nil {
		return fmt.Errorf("writing the audit trail: %w", err)
	}
	return nil
}

// Deny records a request as denied, and returns the error for it.
func (g *Gate) Deny(ctx context.Context, r Request, why string) error {
	if err := g.Trail.Count(ctx, r.entry(false)); err != nil {
		g.Log.Error("cannot record a denial", "error", err)
	}
	if why == "" {
		why = fmt.Sprintf("%s (%s) may not %s here", r.Principal.Name, r.Principal.Role, r.Action)
	}
	return fmt.Errorf("%w: %s", ErrDenied, why)
}

func (r Request) entry(allowed bool) audit.Entry {
	entry := audit.Entry{Principal: r.Principal.Name, Action: string(r.Action), Allowed: allowed, Shop: string(r.Shop)}
	// The names come from a URL, and may be anything. Only a shop whose key is being sent is known to be
	// registered. To mask its name too would grow the stack of each of the readers that wake at a commit.
	if entry.Generation = int64(r.Generation); r.Generation == 0 {
		entry.Shop, entry.Subject = redact.Excerpt(entry.Shop, 64), redact.Excerpt(r.Subject, 64)
	}
	return entry
}
