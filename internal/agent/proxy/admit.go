package proxy

import (
	"crypto/subtle"
	"encoding/json"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/keyrelay/keyrelay/internal/outbound"
	"github.com/keyrelay/keyrelay/internal/redact"
)

func (p *Proxy) admit(r *http.Request) *refusal {
	switch {
	// A page can make a browser call loopback, directly or through a name that it controls.
	case r.Header["Origin"] != nil || r.Header["Sec-Fetch-Site"] != nil:
		return &refusal{http.StatusForbidden, "the proxy does not serve browsers"}
	case p.local && !outbound.IsLoopback(r.Host):
		return &refusal{http.StatusForbidden, "call the proxy as 127.0.0.1 or localhost"}
	case p.Token != "" && subtle.ConstantTimeCompare([]byte(r.Header.Get(p.Vendor.Send.Header)), []byte(p.Token)) != 1:
		return &refusal{http.StatusUnauthorized, "send the proxy's token as " + p.Vendor.Send.Header}
	case r.Method == http.MethodTrace || r.Method == http.MethodConnect:
		return &refusal{http.StatusMethodNotAllowed, "this method could echo the key"}
	case !cleanPath(r.URL, p.Vendor.Proxy.Paths):
		return &refusal{http.StatusNotFound, "the proxy forwards only " + strings.Join(p.Vendor.Proxy.Paths, "*, ") + "*"}
	}
	return nil
}

// cleanPath resolves dots and doubled slashes, and reports whether the result may
// be forwarded. It refuses what a server further on might still take for "..".
func cleanPath(u *url.URL, forwarded []string) bool {
	clean := path.Clean(u.Path)
	if strings.HasSuffix(u.Path, "/") {
		clean += "/"
	}
	if clean != u.Path {
		u.Path, u.RawPath = clean, ""
	}
	disguised := strings.Contains(clean, `\`) || strings.Contains(clean, "/..") || strings.Contains(clean, "%2e") || strings.Contains(clean, "%2E")
	return slices.ContainsFunc(forwarded, func(prefix string) bool { return strings.HasPrefix(clean, prefix) }) && !disguised
}

// A refusal is the proxy's own answer, in the shape of the vendor's errors.
type refusal struct {
	status int
	why    string
}

func (r *refusal) write(w http.ResponseWriter) {
	w.Header().Set("Content-Type", "application/json")
	if r.status == http.StatusServiceUnavailable {
		w.Header().Set("Retry-After", "1")
	}
	w.WriteHeader(r.status)
	_ = json.NewEncoder(w).Encode(struct {
		Status  int    `json:"status"`
		Error   string `json:"error"`
		Message string `json:"message"`
	}{r.status, http.StatusText(r.status), "keyrelay agent: " + redact.Line(r.why)})
}
