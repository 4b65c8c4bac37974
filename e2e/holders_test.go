//go:build unix

package e2e

import (
	"fmt"
	"net/http"
	"syscall"
	"testing"

	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/server/config"
)

func (p *program) stop() {
	p.b.must(p.Process.Signal(syscall.SIGTERM))
	p.exits(0)
}

func TestAnAgentIsTheSameHolderAfterAKillOrAStop(t *testing.T) {
	f := newForge(t, "0s")
	f.start()
	old, file := f.register(), f.file("one.env", "")
	writer := func() *program { return f.agentWith(f.Client, "--write", "env:"+file) }
	proxy := func() *program { return f.agentWith(f.Client, "--proxy", anyPort) }
	stopped, killed := writer(), proxy()
	proxy()
	f.agentWith(f.Client, "--write", "env:"+f.file("two.env", ""))
	f.awaitInstances(4)

	stopped.stop()
	killed.kill()
	proxy()
	f.rotate()
	f.awaitEarlier("stopped before it switched")
	f.eventually("the rotation's end", func() bool { return len(f.status().OpenRotations) == 0 })
	f.eventually("the warning", func() bool { return len(f.ops.with("key.held")) == 1 })
	want(f.bed, "the key in the stopped agent's file works", f.works(old), true)

	writer()
	f.awaitRevocation(old)
}

func TestFilesThatEndWithTheAgentHoldNoKeyOnceItHasStopped(t *testing.T) {
	f := newForge(t, "0s")
	f.start()
	old := f.register()
	agent := f.agentWith(f.Client, "--write", "env:"+f.file(".env", ""), "--ephemeral")
	f.awaitInstances(1)
	agent.stop()
	f.keyrelay("run", "--shop", acme, "--name", "app", "--", "true").exits(0)
	f.rotate()
	f.awaitRevocation(old)
}

func TestAProxyReportsCallsThatTheNewKeyMayNotMake(t *testing.T) {
	f := newForge(t, "1h")
	f.start()
	old := f.register()
	proxy := f.clientOf(f.agentWith(f.Client, "--proxy", anyPort).says(` url=(\S+)`), "")
	f.wantReply(f.raw(proxy, "GET", "/repos/1", ""), 200, "bot")

	f.set(func() { f.narrow = true })
	f.keyrelay("rotate", acme).exits(0).says(`earlier key of generation 1, .* still works`)
	f.eventually("the refusal", func() bool { return f.raw(proxy, "GET", "/repos/2", "").StatusCode == 403 })
	f.awaitEarlier("GET /repos/* gets a 403")
	f.eventually("word to the channel", func() bool { return len(f.ops.with("key.refused")) == 1 })
	f.keyrelay("revoke", acme).exits(1).says("gets a 403")
	want(f.bed, "the key that worked still does", f.works(old), true)

	f.set(func() { f.narrow = false })
	f.rotate()
	f.eventually("the end of the refusal", func() bool {
		return f.raw(proxy, "GET", "/repos/3", "").StatusCode == 200 && f.status().Consumers[0].Error == ""
	})
}

func TestRevokeEndsAnEarlierKeyAndNamesWhoHoldsIt(t *testing.T) {
	f := newForge(t, "1h")
	f.start()
	free, held := f.register(), f.rotate()
	f.must(f.Confirm(f.Context(), acme, "app", client.Ack{Instance: "one", Fingerprint: held.Fingerprint()}))
	current, operator := f.rotate(), f.as("ops", client.RoleOperator)
	revoke := func(args ...string) *program { return f.keyrelay(append([]string{"revoke", acme}, args...)...) }

	revoke(string(current.Fingerprint()), "--force").exits(1).says("is current")
	revoke().exits(1).says(`(?s)generation 1.* is dead.*instance one of consumer app has not switched.*--force`)
	want(f.bed, "only the key with no holder is gone", !f.works(free) && f.works(held), true)
	f.wantReply(f.raw(f.Client, "GET", "/v1/shops/acme", ""), 200, `"holders":[{"kind":"instance","name":"app/one"`)

	_, err := operator.Revoke(f.Context(), acme, string(held.Fingerprint()), client.RevokeOptions{Force: true})
	want(f.bed, "an operator's force", client.CodeOf(err), client.CodeForbidden)
	v, path := f.browser(f.Client), "/shops/acme/keys/"+string(held.Fingerprint())+"/revoke"
	f.wantReply(v.send("GET", "/shops/acme", nil), 200, path)
	f.wantReply(v.send("POST", path, nil), 409, "instance one of consumer app")
	f.wantReply(v.send("POST", path, map[string][]string{"force": {"on"}}), 303, "")
	want(f.bed, "only the current key is left", !f.works(held) && f.works(current), true)
	for _, action := range []string{"key.revoke", "key.force", "key.revoked"} {
		f.keyrelay("audit", "--action", action).exits(0).says(string(held.Fingerprint()))
	}
}

func TestALeakedKeyIsDeadWhenRotateOrScanSaysSo(t *testing.T) {
	f := newForge(t, "1h")
	f.start()
	leaked := f.register()
	f.keyrelay("rotate", acme, "--leaked").exits(0).says("The leaked key is dead")
	want(f.bed, "the leaked key works", f.works(leaked), false)

	earlier := get(f.Key(f.Context(), acme))(f.bed).Key
	current := f.rotate()
	f.withText(earlier.Reveal()+"\n"+current.Reveal(), "scan", "--rotate", "-").exits(1).says(`(?s)has been revoked.*has been revoked`)
	want(f.bed, "a key that the scan found works", f.works(earlier) || f.works(current), false)
}

func TestALeakIsNotCalledSafeIfNoKeyWasGiven(t *testing.T) {
	b, _ := started(t)
	b.withText("", "rotate", acme, "--leaked").exits(1).says("the leaked key still works")
}

func TestAnOrphanShowsInTheStatusTheConsoleAndAMetric(t *testing.T) {
	f := newForge(t, "1h")
	f.start()
	f.register()
	f.set(func() { f.create = func() { panic(http.ErrAbortHandler) } })
	orphan := func() string {
		id := get(f.Rotate(f.Context(), acme, client.RotateOptions{}))(f.bed).ID
		f.eventually("the orphan", func() bool { return len(f.status().OrphanedKeys) > 0 })
		return get(f.CancelRotation(f.Context(), id))(f.bed).ID
	}
	id := orphan()
	f.wantText(f.printedStatus(), "the orphaned key "+id)
	f.wantText(f.browser(f.Client).send("GET", "/", nil).body, "An orphaned key")
	f.wantText(f.metrics(), fmt.Sprint(`keyrelay_orphaned_keys{shop="acme"} `, len(f.status().OrphanedKeys)))

	f.keyrelay("revoke", acme, id).exits(1).says("revoke it there")
	f.keyrelay("revoke", acme, id, "--force").exits(0).says("could not confirm")

	id = orphan()
	f.keyrelay("delete", acme, "--yes").exits(0).says("the orphaned key " + id)
}

func TestAReloadedWaitAppliesToAKeyThatAlreadyWaits(t *testing.T) {
	f := newForge(t, "1h")
	f.start()
	old := f.register()
	f.rotate()
	f.awaitEarlier("No consumer is registered")
	f.setWait("0s")
	f.node.Reload(f.Context(), func() (*config.Config, error) { c, _ := f.config(); return c, nil })
	f.awaitRevocation(old)
}
