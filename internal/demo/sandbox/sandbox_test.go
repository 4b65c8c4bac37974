package sandbox_test

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/demo/sandbox"
)

func TestKeepsTheVendorsRules(t *testing.T) {
	vendor := sandbox.New(sandbox.Options{})
	want := func(status int, key apikey.Key, path string, header ...string) http.Header {
		t.Helper()
		request, reply := httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/api/plugin/shops/"+path, nil), httptest.NewRecorder()
		request.Header.Set("X-Shop-API-Key", key.Reveal())
		for i := 0; i < len(header); i += 2 {
			request.Header.Set(header[i], header[i+1])
		}
		vendor.ServeHTTP(reply, request)
		if reply.Code != status {
			t.Errorf("%s %q: got %d, want %d", path, header, reply.Code, status)
		}
		return reply.Header()
	}
	old, key := vendor.Rotate("shop_a"), vendor.Rotate("shop_a")
	want(401, old, "me")
	want(200, vendor.Create("shop_a"), "me")
	want(200, key, "me", "Origin", "http://shop.example", "Referer", "https://elsewhere.example")
	want(403, key, "me", "Origin", "http://localhost")
	want(403, key, "me", "Referer", "https://elsewhere.example")
	want(403, key, "shop_b/verification-data")
	for range 19 {
		want(200, key, "shop_a/verification-data")
	}
	if header := want(429, key, "shop_a/verification-data"); header.Get("Retry-After") == "" || header.Get("X-RateLimit-Remaining") != "0" {
		t.Errorf("the 429 has headers %v", header)
	}
	want(200, key, "me")
}
