package proxy

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/vendors"
)

// routeIntercepted finds the destination of a request that is addressed to another host than the proxy.
// For any other request it returns neither a destination nor a refusal.
func (p *Proxy) routeIntercepted(r *http.Request) (*destination, *refusal) {
	target := &url.URL{Scheme: "http", Host: r.Host}
	if r.TLS != nil || r.URL.Scheme == "https" {
		target.Scheme = "https"
	}
	sites, refused := p.sitesAt(r.Context(), target)
	unchanged := &destination{vendor: target, path: escapedPath(r)}
	switch {
	case refused != nil:
		return nil, refused
	case len(sites) == 0 && r.TLS != nil:
		return nil, &refusal{http.StatusMisdirectedRequest, "this connection serves only the vendors' hosts"}
	case len(sites) == 0 && r.URL.IsAbs():
		return unchanged, nil
	case len(sites) == 0:
		return nil, nil
	}
	var candidates []*destination
	for _, site := range sites {
		if rest, under := strings.CutPrefix(unchanged.path+"/", strings.TrimRight(site.EscapedPath(), "/")+"/"); under {
			candidates = append(candidates, &destination{shop: site.shop, path: strings.TrimSuffix("/"+rest, "/")})
		}
	}
	to, refused := p.chooseShop(r, sites, candidates)
	if to == nil && refused == nil {
		return unchanged, nil
	}
	return to, refused
}

// chooseShop returns the destination of a call to a vendor that is to get a key, or nil if it is not to. A program
// may also call the vendor in another's name, or for something public, and those calls stay as they are.
func (p *Proxy) chooseShop(r *http.Request, sites []site, candidates []*destination) (*destination, *refusal) {
	switch named, hadToken := p.takePlaceholders(r.Header); {
	case p.Token != "" && !hadToken && named == "":
		return nil, nil
	case p.Token != "" && !hadToken:
		return nil, tokenIsMissing
	case named == "":
		return p.inferShop(r, candidates)
	case !slices.ContainsFunc(sites, func(s site) bool { return s.shop.name == named }):
		why := fmt.Sprintf("this is the placeholder of shop %s, whose vendor is not at this URL", named)
		return nil, &refusal{http.StatusForbidden, why}
	default:
		return p.namedShop(r, named, candidates)
	}
}

// namedShop is chooseShop for a call with a shop's placeholder. A client sends that to every path of the
// vendor's, such as a public one to which it is redirected. Only the paths in the profile get the key.
func (p *Proxy) namedShop(r *http.Request, name string, candidates []*destination) (*destination, *refusal) {
	at := slices.IndexFunc(candidates, func(to *destination) bool { return to.shop.name == name })
	if at < 0 {
		return nil, nil // the call is outside the vendor's API
	}
	to := candidates[at]
	if refused := p.complete(r.Context(), to); refused == nil || refused.status != http.StatusNotFound {
		return to, refused
	}
	to.shop.warnedOfPath.Do(func() {
		p.Log.Warn("a call goes without the key, since its path is not under proxy.paths in the vendor's profile",
			"shop", name, "path", to.path)
	})
	return nil, nil
}

// inferShop is chooseShop for a call with no placeholder. It goes by the call's credential and its path.
func (p *Proxy) inferShop(r *http.Request, candidates []*destination) (*destination, *refusal) {
	candidates = slices.DeleteFunc(candidates, func(to *destination) bool {
		return p.complete(r.Context(), to) != nil || !p.mayBeOf(r, to.shop)
	})
	if len(candidates) > 1 {
		candidates = slices.DeleteFunc(candidates, func(to *destination) bool {
			id := to.shop.Follower.Latest().ShopID
			return id == "" || !slices.Contains(strings.Split(to.path, "/"), id)
		})
		if len(candidates) != 1 {
			return nil, &refusal{http.StatusBadRequest, "several shops have this vendor; send the placeholder of one in place of its key"}
		}
	}
	if len(candidates) == 0 {
		return nil, nil
	}
	to := candidates[0]
	if r.Header.Get(to.shop.Follower.Latest().Vendor().Send.Header) == "" {
		r.Header.Del("Authorization") // it stood for the key, and a vendor that reads both headers would refuse it
	}
	return to, nil
}

// mayBeOf reports whether a request may be a shop's. It may if it has no credential, or only a word that is too
// short to be one, or a key that the shop has had. A request with another credential must never be given the key.
func (p *Proxy) mayBeOf(r *http.Request, s *shop) bool {
	current := s.Follower.Latest()
	send := current.Vendor().Send
	for _, name := range []string{send.Header, "Authorization"} {
		secrets := secretsIn(strings.TrimPrefix(r.Header.Get(name), strings.TrimSuffix(send.Format, "{key}")))
		if len(secrets) == 1 && len(secrets[0]) < vendors.MinKey {
			continue
		}
		at := slices.IndexFunc(secrets, current.Vendor().Key.Fits)
		if at < 0 {
			return false
		}
		key := apikey.Word(secrets[at]).Fingerprint()
		if p.hasHad(r.Context(), s, current, key) {
			return true
		}
		s.warnedOfKey.Do(func() {
			p.Log.Warn("a call has a key that is not known to be the shop's, and goes to the vendor as it is", "shop", s.name, "fingerprint", key)
		})
		return false
	}
	return true
}

// A history is the keys that a shop had had when one of them was current.
type history struct {
	of           apikey.Fingerprint
	fingerprints []apikey.Fingerprint
	retryAt      time.Time // zero unless the server did not answer
}

// hasHad reports whether a key is, or was, a shop's. It asks the server once for each new key.
func (p *Proxy) hasHad(ctx context.Context, s *shop, current *client.Credential, key apikey.Fingerprint) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	h := &s.history
	if !slices.Contains(h.fingerprints, current.Fingerprint) {
		h.fingerprints = append(h.fingerprints, current.Fingerprint)
	}
	outdated := h.of != current.Fingerprint || !h.retryAt.IsZero() && time.Now().After(h.retryAt)
	if outdated && !slices.Contains(h.fingerprints, key) {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 3*time.Second)
		defer cancel()
		if answer, err := p.server.KeyHistory(ctx, s.name); err == nil {
			*h = history{of: current.Fingerprint, fingerprints: answer.Fingerprints}
		} else {
			h.of, h.retryAt = current.Fingerprint, time.Now().Add(time.Minute)
		}
	}
	return slices.Contains(h.fingerprints, key)
}
