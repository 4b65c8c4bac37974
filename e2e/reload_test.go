//go:build unix

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/testing/standin"
)

// reload gives a node another configuration, and returns the line that it logs about that.
func (p *program) reload(yaml string) (line string) {
	p.b.Helper()
	// Traffic makes the log long, so only its new part is searched, and with no pattern.
	before := len(p.output.String())
	p.b.must(os.WriteFile(p.Args[len(p.Args)-1], []byte(yaml), 0o600))
	p.b.must(p.Process.Signal(syscall.SIGHUP))
	p.b.eventually("the reload's outcome", func() bool {
		for line = range strings.Lines(p.output.String()[before:]) {
			if strings.Contains(line, `"msg":"reloaded the`) || strings.Contains(line, `"msg":"kept the`) {
				return strings.HasSuffix(line, "\n")
			}
		}
		return false
	})
	return line
}

func TestSIGHUPReloadsTheConfigurationAndLosesNoRequest(t *testing.T) {
	b := newBed(t)
	b.stores = strings.Replace(b.stores, "token: "+b.vault.Token, "approle: {role_id: r, secret_id: once}", 1)
	node := b.serve(anyPort)
	b.register()
	b.rotate()
	reader := b.as("reader", client.RoleConsumer, acme)
	woken, forbidden := b.waiter(b.Client), b.waiter(reader)
	var stop atomic.Bool
	var traffic sync.WaitGroup
	for range 2 {
		traffic.Go(func() {
			for c := b.Client; !stop.Load(); {
				if _, err := c.Key(b.Context(), acme); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}

	ops, second := b.hook(), standin.NewVault(t, standin.VaultOptions{})
	b.stores += fmt.Sprintf("  second: {type: vault, address: %q, token: %s}\n", second.URL, second.Token)
	policy := b.file("own.cedar", `forbid (principal == Principal::"reader", action, resource);`)
	b.extra = fmt.Sprintf("channels: {ops: {url: %q}}\npolicies: [%q]\n", ops.url, policy)
	b.wantText(node.reload(b.yaml(anyPort)), "reloaded")
	b.must(b.TestChannel(b.Context(), "ops"))
	get(b.PutShop(b.Context(), acme, client.ShopSpec{ShopID: shopID, Locations: append(threeStores[:3:3], client.LocationSpec{Store: "second", Path: "acme"})}))(b)

	for wrong, cause := range map[string]string{"chanels: {}\n": `line \d+: unknown field`, "policies: [/missing.cedar]\n": "missing.cedar", "  x: {type: vaul}\n": "must be one of"} {
		good := b.extra
		b.extra = wrong
		want(b, "the cause "+cause, len(matches("kept the.*("+cause+")", node.reload(b.yaml(anyPort)))), 1)
		b.extra = good
	}
	b.wantText(node.reload(""), "kept the") // as an editor leaves it for a moment
	b.wantText(node.reload(strings.Replace(b.yaml(anyPort), b.vendorURL, ops.url, 1)), "another vendor or url")
	b.wantReply(b.raw(b.Client, "GET", "/metrics", ""), 200, "keyrelay_configuration_stale 1")
	b.must(b.TestChannel(b.Context(), "ops"))

	b.wantText(node.reload(b.yaml("127.0.0.1:1")), `"needs_restart":["listen"]`)
	b.wantText(node.reload(b.yaml(anyPort)), "reloaded")
	b.wantReply(b.raw(b.Client, "GET", "/metrics", ""), 200, "keyrelay_configuration_stale 0")
	key := b.rotate()
	stop.Store(true)
	traffic.Wait()
	b.wantText(second.Get("acme"), key.Reveal())
	want(b, "the reader that waited throughout", get(woken())(b).Fingerprint, key.Fingerprint())
	_, err := forbidden()
	want(b, "the reader that the new policy forbids", client.CodeOf(err), client.CodeForbidden)
	want(b, "logins to the store that did not change", len(b.vault.Logins()), 1)

	b.stores = strings.Replace(b.stores, "  second:", "  third:", 1)
	b.wantText(node.reload(b.yaml(anyPort)), "shop acme uses the store second")
}

func TestAReloadsOutcomeIsItsExitStatusAndShowsInTheStatus(t *testing.T) {
	b := newBed(t)
	config, socket := b.configPath(), filepath.Join(b.tempDir, "s")
	serve := func(socket string) *program {
		return b.spawn(b.environ(), "keyrelay", "serve", "--config", config, "--reload-socket", socket)
	}
	reload := func(yaml string) *program {
		b.must(os.WriteFile(config, []byte(yaml), 0o600))
		return b.keyrelay("reload", socket)
	}
	serve(config).exits(1).says("--reload-socket")
	want(b, "a file that is no socket", string(get(os.ReadFile(config))(b)), b.yaml(anyPort))
	b.awaitListening(serve(socket)).kill()
	reload(b.yaml(anyPort)).exits(1).says("no server")

	b.awaitListening(serve(socket))
	second := b.file("second.yaml", fmt.Sprintf("listen: %s\ndata_dir: %q\n", anyPort, b.TempDir()))
	b.spawn(b.environ(), "keyrelay", "serve", "--config", second, "--reload-socket", socket).
		exits(1).says("another program listens")
	reload(b.yaml(anyPort) + "chanels: {}\n").exits(1).says(`old configuration.*line \d+: unknown field`)
	b.keyrelay("status").exits(0).says("Warning: .*old configuration.*chanels")
	b.wantReply(b.browser(b.Client).send("GET", "/", nil), 200, "chanels")
	reload(b.yaml("127.0.0.1:1")).exits(1).says("restart: listen")
	b.keyrelay("status", "--json").exits(0).says(`"stale_configuration": *".*restart: listen`)
	reload(b.yaml(anyPort) + fmt.Sprintf("channels: {ops: {url: %q}}\n", b.hook().url)).exits(0)
	want(b, "what is stale", get(b.Configuration(b.Context()))(b).Stale, "")
	b.must(b.TestChannel(b.Context(), "ops"))
}
