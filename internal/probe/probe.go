// Package probe asks the vendor whether a key works.
//
// A wrong "rejected" loses a key and a wrong "accepted" spreads a dead one, so
// either needs a reply that only the vendor would give. Anything else, such as
// a proxy's login page or a firewall's 403, is "unknown".
package probe

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/outbound"
	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/internal/version"
	"github.com/keyrelay/keyrelay/vendors"
)

const timeout = 5 * time.Second

// An Environment is one of the vendor's deployments.
type Environment struct {
	Vendor    *vendors.Profile
	URL       string
	RateLimit int  // of the metadata endpoint, a minute
	PerKey    bool // the limit counts for each key, and not for our address
}

// A Prober implements the engine's Vendor.
type Prober struct {
	environments map[shop.EnvironmentName]Environment
	client       *http.Client
	budgets      sync.Map // budgetKey to *budget
	reaching     singleflight.Group
	reached      sync.Map // environment to time.Time
}

// New returns a Prober for the named environments.
func New(environments map[shop.EnvironmentName]Environment) *Prober {
	client := outbound.Client(outbound.Transport())
	client.Timeout = timeout
	return &Prober{environments: environments, client: client}
}

// Probe implements the engine's Vendor.
func (p *Prober) Probe(ctx context.Context, account shop.Account, key apikey.Key, priority shop.Priority) shop.ProbeResult {
	metadata, err := p.get(ctx, account, metadataEndpoint, key, priority)
	if err != nil {
		return unknown(err.Error())
	} else if !metadata.ok() {
		return metadata.refusal()
	}
	switch owner := metadata.shopID(account.ShopID); {
	case owner == account.ShopID:
		return shop.ProbeResult{Status: shop.KeyAccepted}
	case owner != "":
		return otherShop(fmt.Sprintf("the key is that of %s, not %s", owner, account.ShopID))
	}

	// The metadata names no shop, so ask something that only this shop's key may.
	proof, err := p.get(ctx, account, verificationEndpoint, key, min(priority, shop.Background))
	switch {
	case err != nil:
		return unknown(err.Error())
	case proof.status == http.StatusForbidden && proof.fromVendor() && proof.text("message") == "":
		return otherShop("the key is another shop's") // we send no Origin, so that is the only 403 left
	case !proof.ok():
		return proof.refusal()
	case !proof.rateLimited && proof.resembles(metadata):
		return unknown("two endpoints gave the same 200, so a proxy is probably answering for the vendor")
	}
	return shop.ProbeResult{Status: shop.KeyAccepted}
}

// Reach implements the engine's Vendor. It sends no key, and expects the vendor's 401.
func (p *Prober) Reach(ctx context.Context, environment shop.EnvironmentName, maxAge time.Duration) error {
	if last, ok := p.reached.Load(environment); ok && time.Since(last.(time.Time)) < maxAge {
		return nil
	}
	_, err, _ := p.reaching.Do(string(environment), func() (any, error) {
		reply, err := p.get(context.WithoutCancel(ctx), shop.Account{Environment: environment}, metadataEndpoint, apikey.Key{}, shop.Urgent)
		if err != nil {
			return nil, err
		}
		if result := reply.refusal(); result.Status != shop.KeyRejected {
			return nil, errors.New(result.Why)
		}
		p.reached.Store(environment, time.Now())
		return nil, nil
	})
	return err
}

type endpoint int

const (
	metadataEndpoint endpoint = iota
	verificationEndpoint
)

func (e endpoint) path(vendor *vendors.Profile, account shop.Account) string {
	if e == metadataEndpoint {
		return vendor.Probe.Path
	}
	return strings.ReplaceAll(vendor.Probe.ProofPath, "{account}", url.PathEscape(string(account.ShopID)))
}

func (p *Prober) get(ctx context.Context, account shop.Account, endpoint endpoint, key apikey.Key, priority shop.Priority) (*reply, error) {
	environment, ok := p.environments[account.Environment]
	if !ok {
		return nil, fmt.Errorf("the server's configuration has no environment %q", account.Environment)
	}
	budget := p.budget(environment, account, endpoint)
	if err := budget.wait(ctx, priority); err != nil {
		return nil, errors.New("background probes have used their half of the vendor's rate limit")
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, environment.URL+endpoint.path(environment.Vendor, account), nil)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Accept", "application/json")
	request.Header.Set("User-Agent", version.UserAgent)
	if !key.IsZero() {
		request.Header.Set(environment.Vendor.Send.Header, key.Reveal())
	}
	response, err := p.client.Do(request)
	if err != nil {
		return nil, fmt.Errorf("the vendor cannot be reached: %w", errors.Unwrap(err))
	}
	defer response.Body.Close()
	reply := readReply(environment.Vendor, response)
	if reply.ok() {
		budget.resume()
	}
	budget.pause(reply.retryAfter)
	return reply, nil
}

func unknown(why string) shop.ProbeResult {
	return shop.ProbeResult{Status: shop.KeyUnknown, Why: redact.Line(why)}
}

func otherShop(why string) shop.ProbeResult {
	return shop.ProbeResult{Status: shop.KeyRejected, OtherShop: true, Why: redact.Line(why)}
}
