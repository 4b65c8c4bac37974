//go:build unix

package e2e

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/client"
)

// A hub is a vendor of one account, whose keys overlap and have scopes. Its quirks say how it differs from the plainest one.
type hub struct {
	*bed
	quirks
	url string

	mu       sync.Mutex
	keys     []*hubKey
	lastID   int
	requests []string // the method and path of each
}

type quirks struct {
	login   string // the "user:password" that it wants, with KEY in it, in place of a bearer token
	pairs   bool   // its keys are an id and a secret
	tenant  bool   // it wants the account in a header
	always  int    // the status of every refusal, if that is not 401
	guarded bool   // only a key with the scope "keys" may manage keys
	mute    bool   // it makes a key, and then answers 502
}

type hubKey struct {
	ID     string   `json:"id"`
	Name   string   `json:"name"`
	Secret string   `json:"secret"`
	Scopes []string `json:"scopes"`
	text   string
}

// hubProfile has one entry on each line, so that a test can replace it.
const hubProfile = `key: {prefix: hub_, pattern: "[A-Z2-7]{26}"}
send: {header: Authorization, format: "Bearer {key}"}
probe: {path: /me, account: login, id: id, rights: scopes, rejected: {status: 401, json: {error: dead}}}
proxy: {paths: [/]}
env: {key: HUB_KEY}
list: {path: /keys, id: id, name: name}
create: {path: /keys, body: '{"name": "{rotation}", "scopes": {rights}}', key: secret, id: id}
revoke: {path: "/keys/{id}", after: 0s}`

// newHub starts no server yet. Each of the entries takes the place of hubProfile's of that name.
func (b *bed) newHub(quirks quirks, entries ...string) *hub {
	h := &hub{bed: b, quirks: quirks}
	h.url = b.listen(h.serve)
	b.environments = fmt.Sprintf("  hub: {vendor: hub, url: %q, rate_limit: 6000}\n", h.url)
	h.describe(entries...)
	return h
}

func (h *hub) describe(entries ...string) {
	lines := strings.Split(hubProfile, "\n")
	for _, entry := range entries {
		name, _, _ := strings.Cut(entry, " ")
		lines = append(slices.DeleteFunc(lines, func(line string) bool { return strings.HasPrefix(line, name) }), entry)
	}
	h.extra = "vendors:\n  hub:\n    " + strings.Join(lines, "\n    ") + "\n"
}

// start starts the server with one shop, and hands in its first key.
func (h *hub) start() apikey.Key {
	h.bed.start()
	return h.addShop(acme, "mail")
}

func (h *hub) addShop(name string, scopes ...string) apikey.Key {
	h.Helper()
	spec := client.ShopSpec{ShopID: "bot", Vendor: "hub", Issuer: "vendor", Locations: []client.LocationSpec{{Store: "aws", Path: name}}}
	get(h.PutShop(h.Context(), name, spec))(h.bed)
	key := h.byHand(scopes...)
	h.awaitDone(get(h.Rotate(h.Context(), name, client.RotateOptions{Key: key}))(h.bed).ID)
	return key
}

// rotate has the vendor make a shop's next key, and waits until the old one is dead.
func (h *hub) rotate(name string) apikey.Key {
	h.Helper()
	old := get(h.Key(h.Context(), name))(h.bed).Key
	h.awaitDone(get(h.Rotate(h.Context(), name, client.RotateOptions{}))(h.bed).ID)
	h.eventually("the revocation", func() bool { return h.scopesOf(old) == "" })
	return get(h.Key(h.Context(), name))(h.bed).Key
}

func (h *hub) byHand(scopes ...string) apikey.Key {
	h.mu.Lock()
	defer h.mu.Unlock()
	return apikey.Word(h.add(&hubKey{Scopes: scopes}).text)
}

// add gives a key that names no scopes all of them.
func (h *hub) add(k *hubKey) *hubKey {
	h.lastID++
	k.ID, k.Secret = fmt.Sprintf("K%03d", h.lastID), cmp.Or(k.Secret, "hub_"+rand.Text())
	if k.text = k.Secret; h.pairs {
		k.text = k.ID + ":" + k.Secret
	}
	if k.Scopes == nil {
		k.Scopes = []string{"mail", "billing"}
	}
	h.madeElsewhere(k.Secret)
	h.keys = append(h.keys, k)
	return k
}

func (h *hub) kill(key apikey.Key) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.keys = slices.DeleteFunc(h.keys, func(k *hubKey) bool { return k.text == key.Reveal() })
}

// scopesOf returns "" for a key that is dead.
func (h *hub) scopesOf(key apikey.Key) string {
	h.mu.Lock()
	defer h.mu.Unlock()
	if at := slices.IndexFunc(h.keys, func(k *hubKey) bool { return k.text == key.Reveal() }); at >= 0 {
		return strings.Join(h.keys[at].Scopes, " ")
	}
	return ""
}

func (h *hub) live() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.keys)
}

// count returns how many requests have matched a pattern.
func (h *hub) count(pattern string) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(regexp.MustCompile("(?m)"+pattern).FindAllString(strings.Join(h.requests, "\n"), -1))
}

// proxy starts an agent, and returns a client of its proxy.
func (h *hub) proxy(env ...string) *client.Client {
	return h.clientOf(h.spawn(env, "keyrelay", "agent", "--shop", acme, "--name", "app", "--proxy", anyPort).says(` url=(\S+)`), "unused")
}

func (h *hub) serve(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	h.mu.Lock()
	defer h.mu.Unlock()
	h.requests = append(h.requests, r.Method+" "+r.RequestURI)
	w.Header().Set("Content-Type", "application/json")
	status, reply := h.answer(r, body)
	if status == http.StatusUnauthorized {
		status = cmp.Or(h.always, status)
	}
	if why, isError := reply.(string); isError {
		reply = map[string]string{"error": why}
	}
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(reply)
}

func (h *hub) answer(r *http.Request, body []byte) (status int, reply any) {
	at := slices.IndexFunc(h.keys, func(k *hubKey) bool {
		if h.login != "" {
			return r.Header.Get("Authorization") == "Basic "+b64(strings.Replace(h.login, "KEY", k.text, 1))
		}
		return r.Header.Get("Authorization") == "Bearer "+k.text
	})
	if h.tenant && r.Header.Get("X-Tenant") != "bot" {
		return http.StatusBadRequest, "no tenant"
	} else if at < 0 {
		return http.StatusUnauthorized, "dead"
	}
	caller, wanted := h.keys[at], &hubKey{}
	area, _, _ := strings.Cut(r.URL.Path[1:], "/")
	switch {
	case area == "me":
		return http.StatusOK, map[string]any{"login": "bot", "id": caller.ID, "scopes": caller.Scopes, "until": time.Now().AddDate(0, 1, 0)}
	case area == "scopes":
		return http.StatusOK, map[string]any{"granted": caller.Scopes}
	case (area != "keys" || h.guarded) && !slices.Contains(caller.Scopes, area):
		return http.StatusUnauthorized, "scope"
	case area != "keys":
		return http.StatusOK, map[string]string{"sent_with": caller.ID}
	case r.Method == http.MethodGet:
		return http.StatusOK, h.keys
	case r.URL.Path == "/keys" && json.Unmarshal(body, wanted) == nil:
		if h.add(wanted); h.mute {
			return http.StatusBadGateway, "no reply"
		}
		return http.StatusOK, wanted
	case r.URL.Path == "/keys/graphql":
		return h.mutate(body)
	}
	h.keys = slices.DeleteFunc(h.keys, func(k *hubKey) bool { return r.URL.Path == "/keys/"+k.ID || string(body) == "token="+k.text })
	return http.StatusOK, nil
}

// mutate takes two mutations, each in one spelling.
func (h *hub) mutate(body []byte) (status int, reply any) {
	var call struct {
		Query     string
		Variables hubKey
	}
	_ = json.Unmarshal(body, &call)
	if call.Query == `mutation($name:String,$scopes:[String]){add(name:$name,scopes:$scopes){id secret owner{id} errors{message}}}` {
		return http.StatusOK, map[string]any{"data": map[string]any{"add": h.add(&call.Variables)}}
	}
	h.keys = slices.DeleteFunc(h.keys, func(k *hubKey) bool { return call.Query == `mutation { drop(id: "`+k.ID+`") {id} }` })
	return http.StatusOK, nil
}
