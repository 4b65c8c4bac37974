package client

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/keyrelay/keyrelay/vendors"
)

const (
	// KeyHeader is where the vendor expects the key.
	KeyHeader = vendors.NeuroonKeyHeader
	// DefaultHold is long enough for a person to click and paste, and shorter than
	// the 30 s after which the vendor's sample clients give up.
	DefaultHold = 25 * time.Second
	// MaxReplay is the largest body that is kept for a replay, if the request has
	// no GetBody of its own.
	MaxReplay = 32 << 20
)

var canonicalKeyHeader = http.CanonicalHeaderKey(KeyHeader)

// A Transport adds a shop's key to requests for the vendor, and carries them
// through a rotation.
//
// The vendor's 401 means that a request was not carried out, so even a POST is
// then sent again, with the newer key. If there is none yet, the request is held
// until one comes. If none does, the caller gets the 401.
//
// A request for any other host, such as one that follows a redirect, goes out
// without the key.
type Transport struct {
	Follower *Follower
	// Base is http.DefaultTransport unless set.
	Base http.RoundTripper
	// Hold is the longest that a request waits for a key, and DefaultHold unless
	// set. If it is negative, requests are replayed but never held.
	Hold time.Duration
}

// RoundTrip implements http.RoundTripper.
func (t *Transport) RoundTrip(request *http.Request) (*http.Response, error) {
	base, hold := t.Base, cmp.Or(t.Hold, DefaultHold)
	if base == nil {
		base = http.DefaultTransport
	}
	key, err := t.firstKey(request.Context(), hold)
	if err != nil {
		if request.Body != nil {
			_ = request.Body.Close()
		}
		return nil, err
	}
	if !key.isFor(request.URL) {
		return base.RoundTrip(request)
	}
	body, again, err := replayable(request)
	if err != nil {
		return nil, err
	}
	var deadline time.Time
	for {
		response, err := base.RoundTrip(withKey(request, key, body))
		if err != nil {
			return nil, err
		}
		response.Request = request // the one that was sent has the key in it
		if response.StatusCode < http.StatusBadRequest {
			key.rejection.clear()
		}
		// Elsewhere at the vendor, a 401 says nothing about this key.
		if response.StatusCode != http.StatusUnauthorized || again == nil || !slices.ContainsFunc(vendors.Neuroon().Proxy.Paths, func(path string) bool { return strings.Contains(request.URL.Path, path) }) {
			return response, nil
		}
		if deadline.IsZero() {
			deadline = time.Now().Add(hold)
		}
		detach(response)
		key = t.Follower.newer(request.Context(), key, deadline)
		if key == nil || !key.isFor(request.URL) {
			if err := request.Context().Err(); err != nil {
				return nil, err
			}
			return response, nil
		}
		if body, err = again(); err != nil {
			return nil, err
		}
	}
}

func (t *Transport) firstKey(ctx context.Context, hold time.Duration) (*followedKey, error) {
	if key := t.Follower.latest.Load(); key.Credential != nil {
		return key, nil
	}
	// Even a Transport that holds nothing needs time for its first key.
	ctx, cancel := context.WithTimeout(ctx, max(hold, 5*time.Second))
	defer cancel()
	return t.Follower.first(ctx)
}

func (h *followedKey) isFor(target *url.URL) bool { return h.origin == originOf(target) }

type origin struct{ scheme, host, port string }

// parseOrigin matches no request if the URL is not one.
func parseOrigin(raw string) origin {
	u, err := url.Parse(raw)
	if err != nil {
		return origin{}
	}
	return originOf(u)
}

func originOf(u *url.URL) origin {
	port := u.Port()
	if port == "" && u.Scheme == "https" {
		port = "443"
	}
	return origin{u.Scheme, strings.ToLower(u.Hostname()), cmp.Or(port, "80")}
}

func withKey(request *http.Request, key *followedKey, body io.ReadCloser) *http.Request {
	out := *request
	out.Body = body
	out.Header = make(http.Header, len(request.Header)+1)
	for name, values := range request.Header {
		if !strings.EqualFold(name, KeyHeader) {
			out.Header[name] = values
		}
	}
	out.Header[canonicalKeyHeader] = []string{key.Key.Reveal()}
	return &out
}

// replayable returns the body to send first, and a way to get it again. That is
// nil for a body too large to keep.
func replayable(request *http.Request) (first io.ReadCloser, again func() (io.ReadCloser, error), err error) {
	switch {
	case request.Body == nil || request.Body == http.NoBody:
		return request.Body, func() (io.ReadCloser, error) { return request.Body, nil }, nil
	case request.GetBody != nil || request.ContentLength > MaxReplay:
		return request.Body, request.GetBody, nil
	}
	kept, err := io.ReadAll(io.LimitReader(request.Body, MaxReplay+1))
	if err == nil && len(kept) > MaxReplay {
		return readCloser{io.MultiReader(bytes.NewReader(kept), request.Body), request.Body}, nil, nil
	}
	_ = request.Body.Close()
	again = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(kept)), nil }
	first, _ = again()
	return first, again, err
}

type readCloser struct {
	io.Reader
	io.Closer
}

// detach reads a refusal into memory, so that a held request holds no connection.
func detach(response *http.Response) {
	body, _ := io.ReadAll(io.LimitReader(response.Body, 1<<20))
	_ = response.Body.Close()
	response.Body = io.NopCloser(bytes.NewReader(body))
}
