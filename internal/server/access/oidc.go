package access

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/outbound"
	"github.com/keyrelay/keyrelay/internal/shop"
)

// An OIDCRule gives a role to the bearers of an issuer's tokens.
type OIDCRule struct {
	Issuer   string            `yaml:"issuer"`
	Audience string            `yaml:"audience"`
	Claims   map[string]string `yaml:"claims"` // each must equal the token's, or be in its list
	Name     string            `yaml:"name"`   // if set, all who match are the one principal "oidc:NAME"
	CAFile   string            `yaml:"ca_file"`
	Grant    `yaml:",inline"`
}

// Check refuses a rule that would let in more than it seems to.
func (r OIDCRule) Check() error {
	switch {
	case r.Audience == "":
		return errors.New("needs an audience")
	case len(r.Claims) == 0:
		return errors.New("needs claims to match: a public issuer such as GitHub signs tokens for anyone")
	}
	if r.Name == "" {
		return r.Grant.Check()
	}
	return errors.Join(shop.CheckName("name", r.Name), r.Grant.Check())
}

// principalName has a space or a colon in it, so that it cannot pass for a stored token's.
func (r OIDCRule) principalName(token *oidc.IDToken) string {
	if r.Name != "" {
		return "oidc:" + r.Name
	}
	return token.Issuer + " " + token.Subject
}

func (r OIDCRule) matches(token *oidc.IDToken, claims map[string]json.RawMessage) bool {
	for name, want := range r.Claims {
		if !slices.Contains(claimValues(claims[name]), want) {
			return false
		}
	}
	return slices.Contains(token.Audience, r.Audience)
}

// claimValues returns a claim as text: itself, or each item if it is a list.
func claimValues(claim json.RawMessage) []string {
	var one string
	var many []string
	switch {
	case claim == nil || string(claim) == "null":
		return nil
	case json.Unmarshal(claim, &one) == nil:
		return []string{one}
	case json.Unmarshal(claim, &many) == nil:
		return many
	}
	return []string{string(claim)} // a number, true or false
}

// An oidcIssuer is discovered when its first token comes, so one that is down
// does not stop the server from starting.
type oidcIssuer struct {
	url    string
	client *http.Client
	rules  []OIDCRule

	mu       sync.Mutex
	verifier *oidc.IDTokenVerifier
	failed   time.Time
	err      error
}

func oidcIssuers(rules []OIDCRule) (map[string]*oidcIssuer, error) {
	issuers := map[string]*oidcIssuer{}
	for _, rule := range rules {
		if issuers[rule.Issuer] == nil {
			client, err := outbound.Trusting(rule.CAFile)
			if err != nil {
				return nil, fmt.Errorf("oidc: ca_file: %w", err)
			}
			client.Timeout = 5 * time.Second
			issuers[rule.Issuer] = &oidcIssuer{url: rule.Issuer, client: client}
		}
		issuers[rule.Issuer].rules = append(issuers[rule.Issuer].rules, rule)
	}
	return issuers, nil
}

func (i *oidcIssuer) discover(ctx context.Context, now func() time.Time) (*oidc.IDTokenVerifier, error) {
	i.mu.Lock()
	defer i.mu.Unlock()
	if i.verifier == nil && time.Since(i.failed) > time.Second {
		var provider *oidc.Provider
		provider, i.err = oidc.NewProvider(oidc.ClientContext(context.WithoutCancel(ctx), i.client), i.url)
		if i.err != nil {
			i.failed = time.Now()
		} else {
			// Each rule checks its own audience.
			i.verifier = provider.Verifier(&oidc.Config{SkipClientIDCheck: true, Now: now})
		}
	}
	return i.verifier, i.err
}

func (g *Gate) identifyOIDC(ctx context.Context, raw string) (*Principal, error) {
	issuer := g.issuers[claimedIssuer(raw)]
	if issuer == nil {
		return nil, ErrUnauthenticated
	}
	verifier, err := issuer.discover(ctx, g.Now)
	if err != nil {
		return nil, fmt.Errorf("reaching the OIDC issuer: %w", err)
	}
	var claims map[string]json.RawMessage
	token, err := verifier.Verify(ctx, raw)
	if err == nil {
		err = token.Claims(&claims)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrUnauthenticated, err)
	}
	for _, rule := range issuer.rules {
		if rule.matches(token, claims) && token.Subject != "" && !apikey.Within(token.Subject) {
			return &Principal{Name: rule.principalName(token), Grant: rule.Grant, ExpiresAt: token.Expiry}, nil
		}
	}
	return nil, fmt.Errorf("%w: no oidc rule matches this one's audience and claims", ErrUnauthenticated)
}

// claimedIssuer reads an unverified token, only to choose who must verify it.
func claimedIssuer(raw string) string {
	_, rest, _ := strings.Cut(raw, ".")
	encoded, _, _ := strings.Cut(rest, ".")
	payload, _ := base64.RawURLEncoding.DecodeString(encoded)
	var claims struct{ Iss string }
	_ = json.Unmarshal(payload, &claims)
	return claims.Iss
}
