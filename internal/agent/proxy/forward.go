package proxy

import (
	"context"
	"io"
	"net/http"
	"net/http/httputil"
	"net/url"
	"regexp"
	"strings"
	"time"
)

// rewrite addresses a request to the vendor, and otherwise leaves it as it came.
func (to *destination) rewrite(r *httputil.ProxyRequest) {
	target := *to.vendor
	target.RawPath = to.vendor.EscapedPath() + to.path
	target.Path, _ = url.PathUnescape(target.RawPath) // the server has parsed it once already
	if target.EscapedPath() != target.RawPath {
		target.Opaque = target.RawPath // net/url would encode it anew, and lose each %2F
	}
	target.RawQuery, target.ForceQuery = r.In.URL.RawQuery, r.In.URL.ForceQuery
	r.Out.URL, r.Out.Host = &target, ""
	for _, name := range []string{"Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto"} {
		if values := r.In.Header[name]; values != nil {
			r.Out.Header[name] = values // ReverseProxy has removed these
		}
	}
	delete(r.Out.Header, "Expect")
	// After an upgrade to another version of HTTP, the proxy could not see which paths are called.
	if !isWebSocket(r.In) {
		delete(r.Out.Header, "Upgrade")
		delete(r.Out.Header, "Connection")
	}
	// Some libraries name the request's own URL as its Referer. The vendor would refuse the proxy's.
	if to.proxyURL != nil && strings.HasPrefix(r.In.Referer(), "http://"+r.In.Host+"/") {
		delete(r.Out.Header, "Referer")
	}
	if r.Out.GetBody != nil {
		r.Out.Body, _ = r.Out.GetBody() // a body known to be in memory goes out with its headers
	}
}

// linkTarget finds the URLs in a Link header, and skips the quoted text of its parameters.
var linkTarget = regexp.MustCompile(`<[^<>]*>|"(?:[^"\\]|\\.)*"`)

// pointBack rewrites the URLs in a reply's headers that a caller may follow. Those that need the key lead
// back to the proxy, and the others to the vendor.
func (to *destination) pointBack(response *http.Response) {
	if location := response.Header.Get("Location"); location != "" {
		target := to.resolve(response, location)
		if response.StatusCode/100 == 3 || !strings.Contains(location, "://") {
			target = strings.TrimPrefix(target, "http://"+to.proxyURL.Host) // this holds behind another proxy too
		}
		response.Header.Set("Location", target)
	}
	for i, links := range response.Header["Link"] {
		response.Header["Link"][i] = linkTarget.ReplaceAllStringFunc(links, func(found string) string {
			if found[0] != '<' {
				return found
			}
			return "<" + to.resolve(response, found[1:len(found)-1]) + ">"
		})
	}
}

// resolve returns the URL by which the caller reaches what the vendor refers to.
func (to *destination) resolve(response *http.Response, reference string) string {
	absolute, err := response.Request.URL.Parse(reference)
	if err != nil || *originOf(absolute) != *originOf(to.vendor) {
		return reference
	}
	base := to.vendor.EscapedPath()
	if path, under := strings.CutPrefix(absolute.EscapedPath(), base); !under || !to.allowed.Confines(path) {
		return absolute.String()
	}
	return to.proxyURL.String() + strings.TrimPrefix(absolute.RequestURI(), base)
}

// afterHangUp is how long a request to the vendor goes on once its caller has gone.
const afterHangUp = 30 * time.Second

// seeThrough finishes sending a request whose caller does not wait for the reply, as the
// vendor would have received it without the proxy. A request that is being held has not
// got this far, and is dropped when its caller goes. So is a reply that has begun.
type seeThrough struct {
	base    http.RoundTripper
	stopped <-chan struct{}
}

func (s seeThrough) RoundTrip(r *http.Request) (*http.Response, error) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(r.Context()))
	answered := make(chan struct{})
	defer close(answered)
	stop := context.AfterFunc(r.Context(), func() {
		defer cancel()
		select {
		case <-answered:
		case <-s.stopped:
		case <-time.After(afterHangUp):
		}
	})
	response, err := s.base.RoundTrip(r.WithContext(ctx))
	if err == nil && response.StatusCode != http.StatusSwitchingProtocols { // that body is also written to
		response.Body = &closeHook{response.Body, stop}
	}
	return response, err
}

// A closeHook spares a request that ends well the goroutine that waits for its caller's going.
type closeHook struct {
	io.ReadCloser
	hook func() bool
}

func (c *closeHook) Close() error {
	c.hook()
	return c.ReadCloser.Close()
}
