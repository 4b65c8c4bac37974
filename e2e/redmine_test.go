//go:build unix

package e2e

import (
	"database/sql"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/client"
)

const (
	redmineDir      = "/usr/share/redmine"
	redmineDatabase = "/var/lib/dbconfig-common/sqlite3/redmine/instances/default/redmine_default"
)

// A redmine is Debian's Redmine on a copy of its database, and its admin's browser.
type redmine struct {
	*bed
	url, database string
	browser       *http.Client
}

func (b *bed) redmine() *redmine {
	original, err := os.ReadFile(redmineDatabase)
	webrick, _ := filepath.Glob("/usr/share/rubygems-integration/all/gems/webrick-*/lib")
	needs(b.TB, "Debian's redmine, redmine-sqlite and ruby-webrick, and the right to read their database", err == nil && len(webrick) > 0)
	file, address := b.file("redmine.db", string(original)), b.freeAddress()
	db := get(sql.Open("sqlite", file))(b)
	get(db.ExecContext(b.Context(), `
		INSERT INTO settings (name, value) VALUES ('rest_api_enabled', '1'), ('login_required', '1');
		UPDATE users SET must_change_passwd = 0`))(b)
	b.must(db.Close())
	// With one connection, requests take turns. With more, a read and a write can deadlock, since Ruby's SQLite driver stops every thread while it waits for a lock.
	server := b.prepare([]string{"RAILS_ENV=production", "DATABASE_URL=sqlite3:" + file + "?pool=1&checkout_timeout=60", "RUBYLIB=" + webrick[0]},
		"bin/rails", "server", "-u", "webrick", "-b", "127.0.0.1", "-p", portOf(address), "-P", filepath.Join(b.TempDir(), "pid"))
	server.Dir, server.Stdout, server.Stderr = redmineDir, &server.output, &server.output
	b.must(server.Start())
	server.watch(func() {})
	server.says("HTTPServer#start")

	r := &redmine{b, "http://" + address, file, &http.Client{Jar: get(cookiejar.New(nil))(b)}}
	b.environments = fmt.Sprintf("  tracker: {vendor: redmine, url: %q, rate_limit: 6000}\n", r.url)
	r.click("/login", "/login", url.Values{"username": {"admin"}, "password": {"admin"}})
	return r
}

// click submits a form of a page, and returns the page that follows.
func (r *redmine) click(page, action string, form url.Values) string {
	r.Helper()
	form.Set("authenticity_token", matches(`name="csrf-token" content="([^"]+)"`, r.browse("GET", page, ""))[0])
	return r.browse("POST", action, form.Encode())
}

func (r *redmine) browse(method, path, form string) string {
	r.Helper()
	request := get(http.NewRequestWithContext(r.Context(), method, r.url+path, strings.NewReader(form)))(r.bed)
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	response, err := r.browser.Do(request)
	r.must(err)
	defer response.Body.Close()
	want(r.bed, "the status of "+path, response.StatusCode, http.StatusOK)
	return string(get(io.ReadAll(response.Body))(r.bed))
}

// reset does what a person does under "My account", and returns the new key.
func (r *redmine) reset() apikey.Key {
	r.click("/my/account", "/my/api_key", url.Values{})
	return r.madeElsewhere(matches(`([0-9a-f]{40})</pre>`, r.browse("GET", "/my/api_key", ""))[0])
}

func TestNoPostToRedmineFailsOrIsRepeatedInFiveResets(t *testing.T) {
	b := newBed(t)
	r := b.redmine()
	b.start()
	get(b.PutShop(b.Context(), acme, client.ShopSpec{ShopID: "1", Environment: "tracker", Locations: threeStores}))(b)
	paste := func(key apikey.Key) {
		b.keyrelay("rotate", acme, "--key-file", b.file("key", "API access key\r\n"+key.Reveal()+"\r\n"), "--wait", "1m").exits(0)
		b.wantEverywhere(key)
	}
	first := r.reset()
	b.withText(first.Reveal(), "vendor", "test", "redmine").exits(0).says(`(?s)Your key +accepted.*A wrong key +rejected.*Account +1,`)
	paste(first)
	status := b.freeAddress()
	agent := b.keyrelay("agent", "--shop", acme, "--name", "app", "--proxy", anyPort, "--status", status)
	proxy := b.clientOf(agent.says(` url=(\S+)`), "")
	proxy.HTTPClient = http.DefaultClient // Redmine's replies can show the key
	post := func(name string) int {
		request, _ := http.NewRequestWithContext(b.Context(), "POST", proxy.Addr+"/groups.json", strings.NewReader(`{"group": {"name": "`+name+`"}}`))
		request.Header.Set("Content-Type", "application/json")
		response, err := proxy.HTTPClient.Do(request)
		if err != nil {
			return 0
		}
		defer response.Body.Close()
		return response.StatusCode
	}

	var sent atomic.Int64
	var stop atomic.Bool
	var callers sync.WaitGroup
	defer callers.Wait()
	defer stop.Store(true)
	callers.Go(func() {
		for ; !stop.Load(); time.Sleep(20 * time.Millisecond) {
			name := fmt.Sprint("group ", sent.Add(1))
			if status := post(name); status != http.StatusCreated {
				t.Errorf("%s got %d", name, status)
			}
		}
	})
	for range 5 {
		before := sent.Load()
		b.eventually("more requests", func() bool { return sent.Load() > before+2 })
		key := r.reset()
		b.eventually("a request to be held", func() bool {
			return strings.Contains(b.raw(b.clientOf("http://"+status, ""), "GET", "/metrics", "").body, `requests_waiting{shop="acme"} 1`)
		})
		paste(key)
	}
	stop.Store(true)
	callers.Wait()

	var held struct{ Groups []struct{ Name string } }
	b.must(json.Unmarshal([]byte(b.wantReply(b.raw(proxy, "GET", "/groups.json", ""), 200, "").body), &held))
	// A POST that was carried out twice would have got a 422 for its name.
	want(b, "the groups that Redmine holds", int64(len(held.Groups)), sent.Load())
	want(b, "earlier keys that work", len(b.status().EarlierKeys), 0)

	b.wantRefused(proxy.Addr, "POST /my/api_key", "GET /my/api_key")
	whose := func(key string) reply {
		return b.raw(direct(r.url), "GET", "/users/current.json", "", "X-Redmine-API-Key", key)
	}
	// A key may do whatever its user may.
	b.wantReply(whose(b.keyOf(acme)), 200, `"id":1,"login":"admin","admin":true`)
	b.wantReply(whose(first.Reveal()), 401, "")
	db, keys := get(sql.Open("sqlite", r.database))(b), 0
	defer db.Close()
	b.must(db.QueryRowContext(b.Context(), `SELECT count(*) FROM tokens WHERE action = 'api'`).Scan(&keys))
	want(b, "the keys that Redmine holds", keys, 1)
	t.Logf("%d requests were sent through the proxy", sent.Load())
}
