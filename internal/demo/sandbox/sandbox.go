// Package sandbox plays the vendor, Neuroon, for the demo and the tests. It
// follows the vendor's public documentation on keys, Origin, rate limits and
// errors. The bodies of successful replies are not documented, and are made up.
package sandbox

import (
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"io"
	"math"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
)

// Options change how a Sandbox behaves.
type Options struct {
	NoRateLimits bool
	NoShopID     bool // the metadata does not name the shop
}

// A Sandbox is an http.Handler for the vendor's API and its dashboard's button.
type Sandbox struct {
	options Options
	mux     *http.ServeMux

	mu     sync.Mutex
	owners map[string]string      // live key to shop id
	hits   map[string][]time.Time // by endpoint: all callers share one address
	made   []apikey.Key
	synced map[string]int // by request body
}

// ShopURL is the address that every shop has registered, for the Origin rule.
const ShopURL = "https://www.shop.example/"

// New returns a Sandbox with no keys.
func New(options Options) *Sandbox {
	s := &Sandbox{options: options, mux: http.NewServeMux(), owners: map[string]string{}, hits: map[string][]time.Time{}, synced: map[string]int{}}
	s.route("GET /api/plugin/shops/me", 60, time.Minute, s.metadata)
	s.route("GET /api/plugin/shops/{shop}/verification-data", 20, time.Minute, func(string, []byte) object { return object{"domain": ShopURL} })
	s.route("POST /api/plugin/shops/{shop}/products/sync", 100, time.Minute, s.sync)
	s.route("/api/plugin/shops/{shop}/verify", 5, 5*time.Minute, func(string, []byte) object { return object{"verified": true} })
	s.route("/api/plugin/shops/{shop}/", 100, time.Minute, func(string, []byte) object { return object{} })
	s.mux.HandleFunc("POST /dashboard/{shop}/rotate", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/plain")
		_, _ = io.WriteString(w, s.Rotate(r.PathValue("shop")).Reveal()+"\n") //nolint:gosec // the reply is a fresh key, and holds none of the request
	})
	return s
}

func (s *Sandbox) ServeHTTP(w http.ResponseWriter, r *http.Request) { s.mux.ServeHTTP(w, r) }

// Rotate is the "Rotate key" button: the shop's other keys die at once.
func (s *Sandbox) Rotate(shopID string) apikey.Key {
	s.mu.Lock()
	defer s.mu.Unlock()
	for key, owner := range s.owners {
		if owner == shopID {
			delete(s.owners, key)
		}
	}
	return s.create(shopID)
}

// Create is the "Create new key" button: the shop's other keys live on.
func (s *Sandbox) Create(shopID string) apikey.Key {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.create(shopID)
}

func (s *Sandbox) create(shopID string) apikey.Key {
	var random [16]byte
	rand.Read(random[:])
	key, _ := apikey.Exact("sk_" + hex.EncodeToString(random[:]))
	s.admit(shopID, key)
	return key
}

// Admit makes a given key work for a shop.
func (s *Sandbox) Admit(shopID string, key apikey.Key) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.admit(shopID, key)
}

func (s *Sandbox) admit(shopID string, key apikey.Key) {
	s.owners[key.Reveal()] = shopID
	s.made = append(s.made, key)
}

// Keys returns every key that was ever made.
func (s *Sandbox) Keys() []apikey.Key {
	s.mu.Lock()
	defer s.mu.Unlock()
	return append([]apikey.Key(nil), s.made...)
}

// Synced returns how often a catalogue sync with this body was carried out.
func (s *Sandbox) Synced(body string) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.synced[body]
}

// object is a JSON object in a reply.
type object = map[string]any

func (s *Sandbox) metadata(shopID string, _ []byte) object {
	if s.options.NoShopID {
		return object{"url": ShopURL}
	}
	return object{"id": shopID, "url": ShopURL}
}

func (s *Sandbox) sync(_ string, body []byte) object {
	s.synced[string(body)]++
	return object{"received": len(body)}
}

func (s *Sandbox) route(pattern string, limit int, window time.Duration, handle func(shopID string, body []byte) object) {
	s.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, 64<<20))
		s.mu.Lock()
		defer s.mu.Unlock()
		owner, live := s.owners[r.Header.Get("X-Shop-API-Key")]
		switch shop := r.PathValue("shop"); {
		case err != nil:
			refuse(w, r, http.StatusBadRequest, "Unreadable body")
		case !s.withinLimit(w, pattern, limit, window):
		case !live:
			refuse(w, r, http.StatusUnauthorized, "Invalid or missing API Key")
		case !originAllowed(r):
			refuse(w, r, http.StatusForbidden, "Origin mismatch — API Key cannot be used from this domain")
		case shop != "" && shop != owner:
			refuse(w, r, http.StatusForbidden, "Shop ID mismatch")
		default:
			reply(w, http.StatusOK, handle(owner, body))
		}
	})
}

// withinLimit counts a request against its endpoint's limit, and answers 429 past it.
func (s *Sandbox) withinLimit(w http.ResponseWriter, endpoint string, limit int, window time.Duration) bool {
	hits := s.hits[endpoint]
	for len(hits) > 0 && time.Since(hits[0]) >= window {
		hits = hits[1:]
	}
	w.Header().Set("X-RateLimit-Limit", strconv.Itoa(limit))
	w.Header().Set("X-RateLimit-Remaining", strconv.Itoa(max(0, limit-len(hits)-1)))
	if len(hits) < limit {
		if !s.options.NoRateLimits {
			s.hits[endpoint] = append(hits, time.Now())
		}
		return true
	}
	wait := int(math.Ceil((window - time.Since(hits[0])).Seconds()))
	w.Header().Set("Retry-After", strconv.Itoa(wait))
	reply(w, http.StatusTooManyRequests, object{
		"error": "rate_limit_exceeded", "message": "Too many requests", "retryAfter": wait, "limit": limit, "remaining": 0, "timestamp": timestamp(),
	})
	return false
}

func originAllowed(r *http.Request) bool {
	origin := r.Header.Get("Origin")
	if origin == "" {
		origin = r.Referer()
	}
	return origin == "" || site(origin) == site(ShopURL)
}

func site(url string) string {
	if _, rest, ok := strings.Cut(url, "://"); ok {
		url = rest
	}
	return strings.TrimRight(strings.TrimPrefix(url, "www."), "/")
}

func refuse(w http.ResponseWriter, r *http.Request, status int, message string) {
	reply(w, status, object{"timestamp": timestamp(), "status": status, "error": http.StatusText(status), "message": message, "path": r.URL.Path})
}

func timestamp() string { return time.Now().UTC().Format("2006-01-02T15:04:05.000") }

func reply(w http.ResponseWriter, status int, body object) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body)
}
