package probe

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"path"
	"strconv"
	"strings"
	"time"

	"github.com/keyrelay/keyrelay/internal/outbound"
	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/vendors"
)

// longestRetryAfter keeps one odd reply from parking a key for days.
const longestRetryAfter = 15 * time.Minute

// A reply is a response, from the vendor or from something in between.
type reply struct {
	vendor      *vendors.Profile
	status      int
	members     map[string]json.RawMessage // nil unless the body is a JSON object
	rateLimited bool                       // it has the vendor's X-RateLimit headers
	retryAfter  time.Duration
}

func readReply(vendor *vendors.Profile, response *http.Response) *reply {
	r := &reply{vendor: vendor, status: response.StatusCode, rateLimited: response.Header.Get(vendor.Probe.RateLimitHeader) != ""}
	if json.NewDecoder(io.LimitReader(response.Body, 1<<20)).Decode(&r.members) != nil {
		r.members = nil
	}
	if r.status != http.StatusTooManyRequests && r.status < 500 {
		return r
	}
	r.retryAfter = min(outbound.RetryAfter(cmp.Or(response.Header.Get("Retry-After"), string(r.members["retryAfter"]))), longestRetryAfter)
	return r
}

func (r *reply) ok() bool { return r.status == http.StatusOK && r.members != nil }

func (r *reply) text(member string) (text string) {
	_ = json.Unmarshal(r.members[member], &text) // missing or not text: empty
	return text
}

// shopID returns want if the reply names it, else another shop's id that it
// names, else "". An id that is not shaped like a shop's could be anything's.
func (r *reply) shopID(want shop.ID) (id shop.ID) {
	for _, member := range r.vendor.Probe.Account {
		if text := r.text(member); id != want && strings.HasPrefix(text, r.vendor.Account.Prefix) {
			id = shop.ID(text)
		}
	}
	return id
}

// fromVendor reports whether the body is the vendor's error envelope.
func (r *reply) fromVendor() bool {
	return string(r.members["status"]) == strconv.Itoa(r.status) && r.members["timestamp"] != nil &&
		r.members["error"] != nil && strings.Contains(r.text("path"), path.Dir(r.vendor.Probe.Path)+"/")
}

func (r *reply) says(message string) bool {
	return r.text("message") == message || r.text("error") == message
}

func (r *reply) resembles(other *reply) bool {
	return maps.EqualFunc(r.members, other.members, func(_, _ json.RawMessage) bool { return true })
}

// refusal says what a reply other than the vendor's 200 means for the key.
func (r *reply) refusal() shop.ProbeResult {
	var result shop.ProbeResult
	switch {
	case r.status == http.StatusUnauthorized && (r.fromVendor() || r.says(r.vendor.Probe.Rejected)):
		result = shop.ProbeResult{Status: shop.KeyRejected, Why: "the vendor rejects the key (it is dead, mistyped, or of another environment)"}
	case r.status == http.StatusForbidden && r.says(r.vendor.Probe.OtherAccount):
		result = otherShop("the key is another shop's")
	case r.status == http.StatusForbidden && strings.HasPrefix(r.text("message"), r.vendor.Probe.ForeignOrigin):
		result = unknown("the vendor saw an Origin or Referer, which a proxy must have added")
	case r.status == http.StatusTooManyRequests:
		result = unknown("the vendor's rate limit is used up (429)")
	case r.status >= 500:
		result = unknown(fmt.Sprintf("the vendor is unavailable (%d)", r.status))
	case r.status/100 == 3:
		result = unknown(fmt.Sprintf("the reply is a redirect (%d), which is not followed; check the environment's url", r.status))
	default:
		result = unknown(fmt.Sprintf("a %d that is not the vendor's answer; look for a proxy or firewall, and check the environment's url", r.status))
	}
	result.RetryAfter = r.retryAfter
	return result
}
