package proxy

import (
	"crypto/subtle"
	"encoding/json"
	"net/http"

	"github.com/keyrelay/keyrelay/internal/outbound"
	"github.com/keyrelay/keyrelay/internal/redact"
)

func (p *Proxy) admit(r *http.Request) *refusal {
	switch {
	// A page can make a browser call loopback, directly or through a name that it controls.
	// Programs send Origin too, and the vendor checks it, but only a browser sends these.
	case r.Header["Sec-Fetch-Site"] != nil || r.Header["Sec-Fetch-Dest"] != nil || r.Header["Access-Control-Request-Method"] != nil || r.Header.Get("Origin") == "null":
		return &refusal{http.StatusForbidden, "the proxy does not serve browsers"}
	case p.local && !outbound.IsLoopback(r.Host):
		return &refusal{http.StatusForbidden, "call the proxy as 127.0.0.1 or localhost"}
	case p.Token != "" && subtle.ConstantTimeCompare([]byte(r.Header.Get(p.Vendor.Send.Header)), []byte(p.Token)) != 1:
		return &refusal{http.StatusUnauthorized, "send the proxy's token as " + p.Vendor.Send.Header}
	case r.Method == http.MethodTrace || r.Method == http.MethodConnect:
		return &refusal{http.StatusMethodNotAllowed, "this method could echo the key"}
	}
	return nil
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
