package e2e

import (
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/keyrelay/keyrelay/client"
)

func TestAKeyInTheWrongPlaceIsNeitherEchoedNorStored(t *testing.T) {
	b, key := started(t)
	k := key.Reveal()
	for _, c := range []struct {
		method, path, body string
		status             int
	}{
		{"POST", rotations, `{"reason": "leaked: ` + k + `"}`, 202},
		{"POST", rotations, `{"key": ["` + k + `"]}`, 422},
		{"POST", rotations, `{"` + k + `": 1}`, 422},
		{"POST", rotations, `{"key": "` + k, 400},
		{"POST", rotations, k, 400},
		{"POST", rotations + "?wait=" + k, "", 422},
		{"GET", "/v1/shops/acme/key?known=" + k, "", 422},
		{"GET", "/v1/shops?limit=" + k, "", 422},
		{"GET", "/v1/shops/" + k, "", 404},
		{"GET", "/" + k + "/", "", 404},
		{"GET", "/shops/" + k, "", 303},
		{"GET", "/login?next=/shops/" + k, "", 200},
		{"POST", "/v1/rotations/" + k + "/cancel", "", 404},
		{"PUT", "/v1/shops/" + k, `{"shop_id": "shop_b"}`, 422},
		{"PUT", "/v1/shops/b", `{"shop_id": "shop_` + k + `"}`, 422},
		{"PUT", "/v1/shops/b", `{"shop_id": "shop_b", "environment": "` + k + `"}`, 422},
		{"PUT", "/v1/shops/b", `{"shop_id": "shop_b", "locations": [{"store": "aws", "path": "` + k + `"}]}`, 422},
		{"PUT", "/v1/shops/acme/consumers/app", `{"webhook_url": "https://app.example/?key=` + k + `"}`, 422},
		{"PUT", "/v1/shops/acme/consumers/app", ``, 200},
		{"POST", "/v1/shops/acme/consumers/app/ack", `{"fingerprint": "` + k + `"}`, 422},
		{"POST", "/v1/shops/acme/consumers/app/ack", fmt.Sprintf(`{"fingerprint": %q, "instance": %q}`, key.Fingerprint(), k), 204},
		{"POST", "/v1/tokens", `{"name": "` + k + `", "role": "operator"}`, 422},
	} {
		b.wantReply(b.raw(b.Client, c.method, c.path, c.body), c.status, "")
	}
	b.wantReply(b.raw(b.clientOf(b.Addr, k), "GET", "/v1/shops", ""), 401, "")
	b.wantReply(b.raw(b.Client, "GET", rotations, ""), 200, "leaked: sk_[redacted]")
	for _, path := range []string{"/v1/shops", "/v1/audit", "/metrics"} {
		b.wantReply(b.raw(b.Client, "GET", path, ""), 200, "acme")
	}
}

func TestLimitsAreStatedAndErrorsAreProblems(t *testing.T) {
	b, _ := started(t)
	for _, c := range []struct {
		method, path, body string
		status             int
		says               string
	}{
		{"POST", rotations, strings.Repeat(" ", 1<<20+1), 413, "1 MiB"},
		{"POST", rotations, `{"reason": "` + strings.Repeat("x", 1001) + `"}`, 422, "1000"},
		{"GET", "/v1/shops/acme/key?wait=6m", "", 422, "5m"},
		{"GET", "/v1/shops?limit=1001", "", 422, "1000"},
		{"GET", rotations + "?cursor=x", "", 422, "earlier page"},
		{"GET", "/v1/shops/a%00", "", 400, "control character"},
		{"PUT", "/v1/shops/" + strings.Repeat("x", 65), `{"shop_id": "shop_b"}`, 422, "1 to 64"},
		{"PUT", "/v1/shops/a%2Fb", `{"shop_id": "shop_b"}`, 422, "1 to 64"},
		{"PUT", "/v1/shops/acme/consumers/app", `{"webhook_url": "ftp://app.example"}`, 422, "http://"},
		{"PUT", "/v1/shops/acme/consumers/app", `{"reads_from": "nowhere"}`, 422, "one of the shop's locations"},
		{"POST", "/v1/shops/acme/consumers/nobody/ack", `{"fingerprint": "0000000000000000"}`, 404, "consumer_not_found"},
		{"PATCH", "/v1/shops/acme", "", 405, "method_not_allowed"},
	} {
		r := b.wantReply(b.raw(b.Client, c.method, c.path, c.body), c.status, c.says)
		if r.Header.Get("Content-Type") != "application/problem+json" || r.Code == "" || r.Problem.Status != c.status {
			t.Errorf("%s %.40s: not a problem: %s", c.method, c.path, r.body)
		}
	}
	for _, path := range []string{"/healthz", "/readyz", "/metrics", "/openapi.json"} {
		b.wantReply(b.raw(b.clientOf(b.Addr, ""), "GET", path, ""), 200, "")
	}
}

func TestNoTwoShopsShareAnAccountOrALocation(t *testing.T) {
	b := newBed(t)
	b.stores += strings.Replace(b.vaultStore(), "vault:", "twin:", 1)
	b.start()
	b.register()
	at := func(location string) string { return `{"shop_id": "shop_b", "locations": [` + location + `]}` }
	for body, says := range map[string]string{
		`{"shop_id": "shop_a", "locations": [{"store": "aws", "path": "b"}]}`:                              "shop_a is already in use by shop acme",
		at(`{"store": "vault", "path": "/shops/acme/", "field": "api_key"}`):                               "in use by shop acme",
		at(`{"store": "vault", "path": "shops/acme", "field": "api_key.b"}`):                               "in use by shop acme",
		at(`{"store": "twin", "path": "shops/acme"}`):                                                      "in use by shop acme",
		at(`{"store": "aws", "path": "arn:aws:secretsmanager:eu-west-1:1:secret:shops/acme-AbCdEf"}`):      "in use by shop acme",
		at(`{"store": "aws", "path": "shops/acme", "field": "b"}`):                                         "in use by shop acme",
		at(`{"store": "azure", "path": "NEUROON--APIKEY", "field": "b"}`):                                  "in use by shop acme",
		at(`{"store": "azure", "path": "b", "field": "x"}, {"store": "azure", "path": "B", "field": "y"}`): "same place as locations[0]",
		at(`{"store": "vault", "path": "elsewhere/b"}`):                                                    "the prefix of store vault",
		at(`{"store": "vault", "path": "shops/../b"}`):                                                     "no empty",
	} {
		if r := b.raw(b.Client, "PUT", "/v1/shops/b", body); r.StatusCode/100 != 4 || !strings.Contains(r.Detail, says) {
			t.Errorf("%s: got %s, want %q", body, r.body, says)
		}
	}
	b.wantReply(b.raw(b.Client, "PUT", "/v1/shops/acme", at(`{"store": "aws", "path": "b"}`)), 409, "immutable")

	key := b.rotate()
	b.must(b.DeleteShop(b.Context(), acme, false))
	want(b, "the stores keep the key", b.storesHold(key), true)
	b.wantReply(b.raw(b.Client, "GET", "/v1/shops/acme/key", ""), 404, "shop_not_found")
	b.register()
	b.wantReply(b.raw(b.Client, "GET", "/v1/shops/acme/key", ""), 404, "no_key")
}

func TestShopsThatShareASecretLoseNoneOfEachOthersWrites(t *testing.T) {
	b := newBed(t)
	b.start()
	var all sync.WaitGroup
	for _, name := range []string{"a", "b", "c", "d"} {
		locations := []client.LocationSpec{{Store: "vault", Path: "shops/all", Field: name}, {Store: "aws", Path: "all", Field: name}}
		get(b.PutShop(b.Context(), name, client.ShopSpec{ShopID: "shop_" + name, Locations: locations}))(b)
		all.Go(func() {
			if _, err := b.Rotate(b.Context(), name, client.RotateOptions{Key: b.vendor.Rotate("shop_" + name), Wait: patience}); err != nil {
				t.Error(err)
			}
		})
	}
	all.Wait()
	for _, key := range b.vendor.Keys() {
		b.wantText(b.vault.Get("shops/all"), key.Reveal())
		b.wantText(b.aws.Get("all"), key.Reveal())
	}
	b.wantReply(b.raw(b.Client, "GET", "/v1/shops?limit=2&cursor=a", ""), 200, `"next":"c"`)
	b.wantReply(b.raw(b.Client, "GET", "/v1/shops?limit=2&cursor=b", ""), 200, `"next":""`)
}

func TestDeepNestingAndABlankEnvironmentAreRefused(t *testing.T) {
	b, _ := started(t)
	b.wantReply(b.raw(b.Client, "PUT", "/v1/shops/deep", strings.Repeat("[", 9000)), 422, "limit of 64 levels")
	b.keyrelay("apply", "-f", b.file("shops.yaml", "shops: "+strings.Repeat("[", 2000))).exits(1).says("line 1: it nests deeper than the limit of 64")
	for _, blank := range []string{"", `""`, "~"} {
		for _, entry := range []string{"environment", "vendor"} {
			shops := b.file("shops.yaml", "shops:\n  outlet:\n    shop_id: shop_b\n    "+entry+": "+blank+"\n")
			b.keyrelay("apply", "-f", shops).exits(1).says("line 4: outlet: " + entry + " is blank")
		}
	}
	b.wantReply(b.raw(b.Client, "GET", "/v1/shops/outlet", ""), 404, "")
}
