package e2e

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/proc"
)

const syncPath = "/api/plugin/shops/" + shopID + "/products/sync"

func (b *bed) agent(args ...string) *program {
	return b.keyrelay(append([]string{"agent", "--shop", acme, "--name", "app"}, args...)...)
}

// proxy returns a client of a new agent's proxy.
func (b *bed) proxy(args ...string) *client.Client {
	return b.clientOf(b.agent(append(args, "--proxy", anyPort)...).says(`NEUROON_API_URL=(\S+)`), "")
}

func (b *bed) awaitConsumer() {
	b.Helper()
	b.eventually("the consumer", func() bool { c := b.status().Consumers; return len(c) > 0 && c[0].State == client.ConsumerConfirmed })
}

func TestNoRequestThroughTheProxyFailsOrIsRepeatedDuringTwentyRotations(t *testing.T) {
	b, _ := started(t)
	proxy := b.proxy()
	b.awaitConsumer()
	var stop atomic.Bool
	var clients sync.WaitGroup
	var sent [16]atomic.Int64
	body := func(i int, n int64) string {
		return fmt.Sprint("client ", i, " request ", n, strings.Repeat(" product", 200*i))
	}
	for i := range sent {
		clients.Go(func() {
			for ; !stop.Load(); time.Sleep(5 * time.Millisecond) {
				var payload io.Reader = strings.NewReader(body(i, sent[i].Load()))
				if i%2 == 1 {
					payload = io.MultiReader(payload) // of unknown length, so chunked
				}
				request, _ := http.NewRequestWithContext(t.Context(), http.MethodPost, proxy.Addr+syncPath, payload)
				response, err := proxy.HTTPClient.Do(request)
				if err != nil || response.Body.Close() != nil || response.StatusCode != http.StatusOK {
					t.Errorf("client %d: %v, %v", i, response, err)
					return
				}
				sent[i].Add(1)
			}
		})
	}
	defer clients.Wait()
	defer stop.Store(true)
	for n := range 20 {
		before := sent[n%16].Load()
		b.eventually("traffic", func() bool { return sent[n%16].Load() > before || t.Failed() })
		key := b.vendor.Rotate(shopID)
		if n%10 == 5 {
			time.Sleep(5 * time.Second) // a person finds the window to paste into
		}
		if r := b.submit(key, patience); r.State != client.Done || r.ConfirmedMS == 0 || len(r.Consumers[0].Instances) != 1 {
			t.Fatalf("rotation %d: %+v", n, r)
		}
	}
	stop.Store(true)
	clients.Wait()
	for i := range sent {
		for n := range sent[i].Load() {
			want(b, "times carried out", b.vendor.Synced(body(i, n)), 1)
		}
	}
}

func TestTheProxyFindsAKeyThatWasPutInAStoreByHandAndOutlivesTheServer(t *testing.T) {
	b, _ := started(t)
	proxy := b.proxy()
	b.awaitConsumer()
	b.aws.Put("shops/acme", b.vendor.Rotate(shopID).Reveal())
	b.wantReply(b.raw(proxy, "POST", syncPath, "{}"), 200, "")
	b.node.Close()
	b.wantReply(b.raw(proxy, "POST", syncPath, "{}"), 200, "")
}

func TestTheProxyForwardsOnlyWhatItShould(t *testing.T) {
	b, _ := started(t)
	proxy := b.proxy()
	const me = "/api/plugin/shops/me"
	b.wantReply(b.raw(proxy, "GET", "/api//plugin/x/../shops/me", "", client.KeyHeader, "anything"), 200, shopID)
	for _, path := range []string{
		"/dashboard/shop_a/rotate", me + "/../../../../dashboard/shop_a/rotate", "/api/plugin/shopsx",
		"/api/plugin/shops/%2e%2e/x", "/api/plugin/shops/..;/x", "/api/plugin/shops/%252e%252e/x", "/api/plugin/shops/a%2F..%5C..%2Fx",
		"/api/plugin/shops/%25u002e%25u002e/x", "/api/plugin/shops/.%25%32%65/x",
		"/api/shops/shop_a/widget-token/x", "/api/shops/%2e%2e/widget-token",
	} {
		b.wantReply(b.raw(proxy, "POST", path, ""), 404, "forwards only")
	}
	b.wantReply(b.raw(proxy, "GET", me, "", "Origin", "https://www.shop.example", "Sec-Fetch-Mode", "cors"), 200, shopID)
	b.wantReply(b.raw(proxy, "GET", me, "", "Origin", "https://elsewhere.example"), 403, "Origin mismatch")
	b.wantReply(b.raw(proxy, "GET", me, "", "Referer", proxy.Addr+me), 200, shopID)
	for header, value := range map[string]string{"Sec-Fetch-Site": "cross-site", "Access-Control-Request-Method": "POST", "Origin": "null"} {
		b.wantReply(b.raw(proxy, "GET", me, "", header, value), 403, "browsers")
	}
	b.wantReply(b.raw(proxy, "GET", me, "", "Host", "rebound.example"), 403, "localhost")
	b.wantReply(b.raw(proxy, "TRACE", me, ""), 405, "")
	b.wantReply(b.raw(proxy, "POST", syncPath, strings.Repeat("x", client.MaxReplay+1), "Expect", "100-continue"), 200, fmt.Sprint(client.MaxReplay+1))

	b.agent("--proxy", "0.0.0.0:0").exits(1).says("KEYRELAY_PROXY_TOKEN")
	const token = "a-token-of-the-proxys-own"
	guarded := b.clientOf(b.spawn([]string{"KEYRELAY_PROXY_TOKEN=" + token}, "keyrelay", "agent", "--shop", acme, "--name", "app", "--proxy", anyPort).says(`NEUROON_API_URL=(\S+)`), "")
	b.wantReply(b.raw(guarded, "GET", me, ""), 401, "the proxy's token")
	b.wantReply(b.raw(guarded, "GET", me, "", client.KeyHeader, token), 200, shopID)
}

func TestRealClientsWorkThroughTheProxyUnchanged(t *testing.T) {
	t.Parallel()
	for name, argv := range map[string][]string{
		"curl": {"sh", "-c", `curl -sS --fail -H "X-Shop-API-Key: $NEUROON_API_KEY" -d curl "$NEUROON_API_URL$0"`, syncPath},
		"node": {"node", "-e", `fetch(process.env.NEUROON_API_URL + process.argv[1], {method: "POST", body: "node", headers: {"X-Shop-API-Key": process.env.NEUROON_API_KEY}}).then(r => process.exit(r.ok ? 0 : 1))`, syncPath},
		"python3": {"python3", "-c", `import os, sys, urllib.request as u
u.urlopen(u.Request(os.environ["NEUROON_API_URL"] + sys.argv[1], b"python3", {"X-Shop-API-Key": os.environ["NEUROON_API_KEY"]}), timeout=30)`, syncPath},
	} {
		t.Run(name, func(t *testing.T) {
			needsProgram(t, name)
			b, _ := started(t)
			proxy := b.proxy()
			b.awaitConsumer()
			key := b.vendor.Rotate(shopID)
			p := b.spawn([]string{"NEUROON_API_URL=" + proxy.Addr, "NEUROON_API_KEY=unused"}, argv...)
			b.eventually("the held request to raise the alarm", func() bool { return b.status().KeyStatus == client.KeyRejected || p.ended() })
			b.submit(key, 0)
			p.exits(0)
			want(b, "times carried out", b.vendor.Synced(name), 1)
		})
	}
}

func (b *bed) holds(file string, key apikey.Key) bool {
	data, _ := os.ReadFile(file)
	return strings.Contains(string(data), key.Reveal())
}

func TestPHPReadsTheEditedConfiguration(t *testing.T) {
	needsProgram(t, "php")
	b, key := started(t)
	const report = "echo substr(hash('sha256', NEUROON_API_KEY), 0, 16), DB_NAME;"
	for _, content := range []string{
		"<?php\r\n// define('NEUROON_API_KEY', 'old');\r\ndefine( 'DB_NAME', 'wp' );\r\ndefine( \"NEUROON_API_KEY\", '' );\r\n" + report,
		"<?php\ndeclare(strict_types=1);\n/** The database's name. */\ndefine('DB_NAME', 'wp');\n" + report,
	} {
		file := b.file("wp-config.php", content)
		b.agent("--once", "--write", "php:"+file).exits(0)
		want(b, "PHP's output", b.spawn(nil, "php", file).exits(0).output.String(), string(key.Fingerprint())+"wp")
	}
}

func TestTheAgentAcknowledgesOnlyOnceOnChangeHasSucceeded(t *testing.T) {
	b, _ := started(t)
	dir := t.TempDir()
	env, broken, runs := filepath.Join(dir, ".env"), filepath.Join(dir, "broken"), filepath.Join(dir, "runs")
	args := []string{"--write", "env:" + env, "--on-change", fmt.Sprintf("cat %q; test ! -e %q && echo $KEYRELAY_GENERATION >> %q", env, broken, runs)}
	agent := b.agent(args...)
	b.awaitConsumer()

	b.must(os.WriteFile(broken, nil, 0o600))
	key := b.vendor.Rotate(shopID)
	id := b.submit(key, 0).ID
	agent.says("the --on-change command failed")
	want(b, "the file has the key", b.holds(env, key), true)
	b.await(id, "the wait for the consumer", func(r *client.Rotation) bool { return strings.Contains(r.Message, "Waiting for consumer app") })

	agent.kill()
	b.must(os.Remove(broken))
	b.agent(append(args, "--once")...).exits(0) // the file is unchanged, but the command is owed
	b.agent(append(args, "--once")...).exits(0)
	b.submit(b.vendor.Rotate(shopID), 0)
	b.eventually("the commit", func() bool { return b.status().Generation == 3 })
	b.agent(append(args, "--once")...).exits(0)
	want(b, "the command's runs", string(get(os.ReadFile(runs))(b)), "1\n2\n3\n")
}

func TestRunRestartsItsProgramAndPassesOnSignalsAndTheExitCode(t *testing.T) {
	b, _ := started(t)
	run := func(script string) *program {
		return b.keyrelay("run", "--shop", acme, "--name", "app", "--grace", "2s", "--", "sh", "-c", script)
	}
	saved := filepath.Join(t.TempDir(), "key")
	p := run(`trap 'echo stopping; exit 7' TERM; trap 'echo hung up' HUP; echo $NEUROON_API_KEY > ` + saved + `
		echo "using $NEUROON_API_KEY at $NEUROON_API_URL.$KEYRELAY_TOKEN"; while :; do sleep 0.05; done`)
	p.says(`using sk_\[redacted\] at ` + b.vendorURL + `\.\n`)
	b.awaitConsumer()
	key := b.rotate()
	p.says(`(?s)stopping.*using`)
	want(b, "the program has the new key", b.holds(saved, key), true)
	b.must(p.Process.Signal(syscall.SIGHUP))
	p.says("hung up")
	b.must(p.Process.Signal(proc.Terminate))
	p.exits(7)

	// A key that comes while the program is shutting down does not start it again.
	p = run(`trap 'trap "exit 9" TERM; echo draining' TERM; echo ready; while :; do sleep 0.05; done`)
	p.says("ready")
	b.must(p.Process.Signal(proc.Terminate))
	p.says("draining")
	b.submit(b.vendor.Rotate(shopID), 0)
	p.exits(9)

	run("exit 42").exits(42)
	run("kill -9 $$").exits(137)
}

func TestWithNoFilesOnChangeRunsForEachLaterKeyUntilItSucceeds(t *testing.T) {
	b, _ := started(t)
	runs := filepath.Join(t.TempDir(), "runs")
	b.agent("--on-change", fmt.Sprintf(`echo $KEYRELAY_GENERATION >> %q; test $(wc -l < %[1]q) -gt 1`, runs))
	b.awaitConsumer()
	b.rotate()
	b.rotate()
	want(b, "the command's runs", string(get(os.ReadFile(runs))(b)), "2\n2\n3\n")
}
