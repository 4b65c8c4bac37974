//go:build unix

package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// These tests run the commands of the README, the tutorial and the task pages. They change
// the ports, and play the person who clicks and pastes. .ci/deploy runs the page on Kubernetes.

// habits are what a person does without being told, such as going on after a scan that exits with 1 because it found a key.
const habits = `
trap 'for job in $(jobs -pr); do kill $job; done; wait' EXIT
click() { curl -sX POST "$VENDOR_URL/dashboard/$SHOP_ID/rotate"; }
sleep() { command sleep 0.05; }
finds() { ! keyrelay scan "$@"; }
`

// A newcomer follows the manual in an empty folder.
type newcomer struct {
	*bed
	dir string
	env []string
}

func (b *bed) newcomer() *newcomer {
	needsProgram(b, "bash")
	needsProgram(b, "curl")
	return &newcomer{bed: b, dir: b.TempDir()}
}

// commands returns a page's commands, with each old text replaced by the new one that follows it.
func (n *newcomer) commands(page string, oldAndNew ...string) string {
	return strings.NewReplacer(oldAndNew...).Replace(strings.Join(codeBlocks("sh", page), ""))
}

func (n *newcomer) task(name string, oldAndNew ...string) string {
	return n.commands(n.read("docs/tasks/"+name+".md"), oldAndNew...)
}

// additions returns what a task page has its reader add to a file.
func (n *newcomer) additions(task string) []string {
	return codeBlocks("yaml", n.read("docs/tasks/"+task+".md"))
}

func appendTo(file, text string) string { return "cat >> " + file + " <<'TEXT'\n" + text + "TEXT\n" }

// tutorial returns the tutorial's commands up to the end of a step, with the bed's vendor in place of its sandbox.
func (n *newcomer) tutorial(lastStep int) string {
	steps := strings.Split(n.read("docs/tutorial.md"), "\n## ")[1:]
	return n.commands(strings.Join(steps[:lastStep], "\n"), "keyrelay demo --sandbox", ":")
}

// runs runs commands in one shell, and wants each to succeed.
func (n *newcomer) runs(commands ...string) *program {
	n.Helper()
	server := n.freeAddress()
	script := strings.NewReplacer(
		"127.0.0.1:8750", server, "127.0.0.1:8751", n.freeAddress(), "http://127.0.0.1:8760", n.vendorURL, "shop_practice", shopID,
		"keyrelay.yaml <<'END'\n", "keyrelay.yaml <<'END'\nlisten: "+server+"\n", "XDG_STATE_HOME=$PWD", "XDG_STATE_HOME="+n.dataDir,
		"keyrelay scan", "finds", "read -rs key", "key=$(click)",
	).Replace(strings.Join(commands, "\n"))
	env := append([]string{"KEYRELAY_ADDR=" + server, "VENDOR_URL=" + n.vendorURL, "SHOP_ID=" + shopID}, n.env...)
	shell := n.prepare(env, "bash", "-ec", habits+script)
	shell.Dir = n.dir
	n.must(shell.Start())
	shell.watch(func() {})
	n.Cleanup(func() {
		logs, _ := filepath.Glob(filepath.Join(n.dir, "*.log")) // which the bed then searches for keys
		for _, log := range logs {
			_, _ = n.seen.Write(get(os.ReadFile(log))(n.bed))
		}
	})
	return shell.exits(0)
}

func (n *newcomer) has(name, content string) {
	n.must(os.MkdirAll(filepath.Dir(filepath.Join(n.dir, name)), 0o700))
	n.must(os.WriteFile(filepath.Join(n.dir, name), []byte(content), 0o600))
}

// saveKey is a last command, after which wantGeneration can tell which key is served.
const saveKey = "keyrelay key acme > served.key"

func (n *newcomer) wantGeneration(generation int) {
	n.Helper()
	keys := n.vendor.Keys()
	want(n.bed, "keys made", len(keys), generation)
	want(n.bed, "the last key is served", n.holds(filepath.Join(n.dir, "served.key"), keys[len(keys)-1]), true)
}

func TestTheReadmeRotatesAKeyInThreeStores(t *testing.T) {
	n := newBed(t).newcomer()
	n.start()
	n.env = []string{"KEYRELAY_ADDR=" + n.Addr}
	n.runs(n.commands(n.read("README.md"), "http://127.0.0.1:8750", n.Addr, "keyrelay add", "click | keyrelay add")).says(`"state":"done"`)
	n.wantEverywhere(n.vendor.Keys()[1])
}

func TestTheTutorialWorks(t *testing.T) {
	n := newBed(t).newcomer()
	sandbox := n.freeAddress()
	commands := n.commands(n.read("docs/tutorial.md"), "127.0.0.1:8760", sandbox, "curl -sS -X", "curl -sS --retry 30 --retry-delay 1 --retry-connrefused -X")
	output := n.runs(commands)
	output.says(`(?s)Added acme.*generation 2.*Next rotation +in 90d.*storefront`)
	want(n.bed, "answers to the program", strings.Count(output.output.String(), `"id":"shop_a"`), 2)
}

func TestThePageOnAddingAKeyWorks(t *testing.T) {
	n := newBed(t).newcomer()
	n.has("app/.env", "# The shop\r\nPORT=3000\r\nNEUROON_API_KEY=\""+n.vendor.Rotate(shopID).Reveal()+"\"\r\nDISK_ID=disk_1\r\n")
	n.runs(n.tutorial(1), n.task("add-a-key"), "keyrelay apply -f shops.yaml", saveKey).says(`(?s)app/.env:3: key \w+, the LIVE key of acme.*acme: applied\n`)
	n.wantGeneration(1)
	n.loads("add-a-key.md", n.additions("add-a-key")[0])
}

func TestThePageOnRotatingByHandWorks(t *testing.T) {
	n := newBed(t).newcomer()
	slack := n.hook()
	channel := strings.Replace(n.additions("rotate-by-hand")[0], "https://hooks.slack.example/services/…", slack.url, 1)
	n.runs(n.tutorial(2), appendTo("keyrelay.yaml", channel), n.task("rotate-by-hand", "keyrelay rotate", "click | keyrelay rotate"), saveKey).
		says(`Generation 2 is in every location`)
	n.wantGeneration(2)
	want(n.bed, "messages to Slack", len(slack.with("test")), 1)
}

func TestThePageOnRotatingWithNoPersonWorks(t *testing.T) {
	n := newBed(t).newcomer()
	n.runs(n.tutorial(2), appendTo("keyrelay.yaml", n.additions("rotate-with-no-person")[0]), n.task("rotate-with-no-person"), saveKey).
		says(`(?s)calling robot.*Generation 2 is in every location`)
	n.wantGeneration(2)
}

func TestThePageOnConnectingAProgramWorks(t *testing.T) {
	needsProgram(t, "python3")
	n := newBed(t).newcomer()
	n.runs(n.tutorial(2), n.task("connect-a-program")).says(`(?s)Python got 200.*"shop_a".*restart the job here.*checkout +1 +\S+ +confirmed`)
	for _, file := range []string{"wp-config.php", "appsettings.Production.json", ".env"} {
		n.wantText(string(get(os.ReadFile(filepath.Join(n.dir, file)))(n.bed)), n.vendor.Keys()[0].Reveal())
	}
}

func TestThePageOnAnsweringALeakWorks(t *testing.T) {
	n := newBed(t).newcomer()
	leak := "mkdir leaked; keyrelay key acme > leaked/app.log"
	n.runs(n.tutorial(2), leak, n.task("answer-a-leak", "keyrelay rotate", "click | keyrelay rotate"), "cat masked.log", saveKey).
		says(`(?s)leaked/app.log:1: key \w{16}, the LIVE key of acme.*generation 2.*admin +key.read.*sk_\[redacted\]`)
	n.wantGeneration(2)
}

func TestThePageOnAddingAVendorWorks(t *testing.T) {
	m := realMiniflux(t)
	n := m.newcomer()
	m.asAdmin("POST", "/v1/api-keys", `{"description": "by hand"}`)
	n.has("current.key", m.keys()[0].Token+"\n")
	profile := strings.Replace(n.additions("add-a-vendor")[0], "https://reader.example", m.url, 1)
	n.has("edited.yaml", profile+"  production: {url: \"${VENDOR_URL}\"}\n")
	edit := `grep -v 'environments\|production' keyrelay.yaml | cat edited.yaml - > new.yaml; mv new.yaml keyrelay.yaml`
	n.runs(n.tutorial(1), edit, n.task("add-a-vendor"), "keyrelay key news > served.key").says(`(?s)Your key +accepted.*A wrong key +rejected.*Account +1,.*Earlier key.*generation 1`)
	keys := m.keys()
	want(n.bed, "keys at Miniflux", len(keys), 2)
	n.wantText(string(get(os.ReadFile(filepath.Join(n.dir, "served.key")))(n.bed)), keys[1].Token)
}
