package proxy

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/vendors"
)

const (
	shopPrefix      = "/shops/"
	widgetTokenPath = "/keyrelay/widget-token"
)

// A shop is one of those that the proxy serves.
type shop struct {
	name string
	*client.Transport

	// These are for intercepted calls.
	warnedOfPath, warnedOfKey sync.Once
	mu                        sync.Mutex
	history                   history
}

// A destination is where a request goes.
type destination struct {
	shop    *shop // nil for a request that gets no key
	vendor  *url.URL
	allowed vendors.Proxy
	path    string // what follows the vendor's base URL, escaped as the caller sent it
	// proxyURL is what the caller has in place of the vendor's base URL. It is nil for an intercepted request.
	proxyURL *url.URL
}

func escapedPath(r *http.Request) string { return cmp.Or(r.URL.RawPath, r.URL.EscapedPath()) }

// route finds where a request goes, and checks that it may be given a key if it is to get one.
func (p *Proxy) route(r *http.Request) (to *destination, refused *refusal) {
	if p.interception != nil {
		to, refused = p.routeIntercepted(r)
	}
	switch {
	case refused != nil || to != nil && to.shop == nil:
		return to, refused
	case to != nil:
		return to, mayHaveKey(r)
	}
	if refused = cmp.Or(mayHaveKey(r), p.admitByURL(r)); refused != nil {
		return nil, refused
	}
	return p.routeByURL(r)
}

// routeByURL picks the shop for a request that is addressed to the proxy itself.
func (p *Proxy) routeByURL(r *http.Request) (*destination, *refusal) {
	to := &destination{path: escapedPath(r), proxyURL: &url.URL{Scheme: "http", Host: r.Host}}
	if rest, named := strings.CutPrefix(to.path, shopPrefix); named {
		name, _, _ := strings.Cut(rest, "/")
		if to.shop, to.path = p.shopsByName[name], rest[len(name):]; to.shop == nil {
			return nil, &refusal{http.StatusNotFound, fmt.Sprintf("this agent was not started with --shop %s", name)}
		}
	} else {
		var refusal *refusal
		if to.shop, refusal = p.shopInPath(r.Context(), tidy(to.path)); refusal != nil {
			return nil, refusal
		}
	}
	to.proxyURL.Path = p.pathOf(to.shop)
	return to, p.complete(r.Context(), to)
}

// pathOf returns the path of a shop's base URL at the proxy.
func (p *Proxy) pathOf(s *shop) string {
	if len(p.shops) == 1 {
		return ""
	}
	return shopPrefix + s.name
}

// complete adds the vendor to a destination that has a shop, and checks that its path may be given the key.
func (p *Proxy) complete(ctx context.Context, to *destination) *refusal {
	credential, err := p.credential(ctx, to.shop)
	if err == nil {
		to.vendor, err = url.Parse(credential.APIURL)
	}
	if err != nil {
		return &refusal{http.StatusServiceUnavailable, err.Error()}
	}
	if to.allowed = credential.Vendor().Proxy; !to.allowed.Confines(to.path) {
		if to.path = tidy(to.path); !to.isWidgetToken() && !to.allowed.Confines(to.path) {
			paths := cmp.Or(strings.Join(to.allowed.Paths, " and "), "what is under proxy.paths in the vendor's profile")
			return &refusal{http.StatusNotFound, "the proxy forwards only " + paths}
		}
	}
	if to.allowed.Withholds(to.path) {
		const why = "the proxy does not forward calls that manage keys, nor those under proxy.except in the vendor's profile"
		return &refusal{http.StatusForbidden, why}
	}
	return nil
}

func (to *destination) isWidgetToken() bool {
	return to.allowed.WidgetTokens && to.path == widgetTokenPath
}

// tidy resolves the dots and doubled slashes that joining a base URL and a path can leave.
func tidy(escaped string) string {
	clean := path.Clean("/" + escaped)
	if strings.HasSuffix(escaped, "/") && clean != "/" {
		return clean + "/"
	}
	return clean
}

// shopInPath returns the only shop, or else the one whose id is in a path.
func (p *Proxy) shopInPath(ctx context.Context, escaped string) (*shop, *refusal) {
	if len(p.shops) == 1 {
		return p.shops[0], nil
	}
	const advice = "; start the path with " + shopPrefix + "NAME"
	segments := strings.Split(escaped, "/")
	at := slices.IndexFunc(segments, p.isShopID)
	if at < 0 {
		return nil, &refusal{http.StatusBadRequest, "this agent serves several shops, and the path has no shop id" + advice}
	}
	// A shop's id comes with its first key, so just after the start it may have to be waited for.
	for deadline := time.Now().Add(p.firstKeyWait()); ; time.Sleep(20 * time.Millisecond) {
		found, unknown := p.shopsWithID(segments[at])
		switch {
		case len(found) == 1:
			return found[0], nil
		case len(found) > 1:
			return nil, &refusal{http.StatusBadRequest, fmt.Sprintf("shops %s and %s have the same id%s", found[0].name, found[1].name, advice)}
		case unknown == nil:
			return nil, &refusal{http.StatusNotFound, "none of this agent's shops that has a key has the id " + segments[at]}
		case ctx.Err() != nil || time.Now().After(deadline):
			return nil, &refusal{http.StatusServiceUnavailable, fmt.Sprintf("no shop is known to have the id %s, and shop %s has had no key from the server yet", segments[at], unknown.name)}
		}
	}
}

// isShopID is false at a vendor whose ids have no prefix: a number in a path could be anything's.
func (p *Proxy) isShopID(segment string) bool {
	return slices.ContainsFunc(p.shops, func(s *shop) bool {
		prefix := cmp.Or(s.Follower.Latest(), &client.Credential{}).Vendor().Account.Prefix
		return prefix != "" && strings.HasPrefix(segment, prefix)
	})
}

// shopsWithID also returns a shop whose id the server may yet tell, if there is one.
func (p *Proxy) shopsWithID(id string) (found []*shop, unknown *shop) {
	for _, s := range p.shops {
		if credential := s.Follower.Latest(); credential != nil && credential.ShopID == id {
			found = append(found, s)
		} else if credential == nil && !s.Follower.Status().Declined {
			unknown = s
		}
	}
	return found, unknown
}

func (p *Proxy) credential(ctx context.Context, s *shop) (*client.Credential, error) {
	if credential := s.Follower.Latest(); credential != nil {
		return credential, nil
	}
	ctx, cancel := context.WithTimeout(ctx, p.firstKeyWait())
	defer cancel()
	return s.Follower.Current(ctx)
}

func (p *Proxy) firstKeyWait() time.Duration {
	return max(cmp.Or(p.Hold, client.DefaultHold), 5*time.Second)
}
