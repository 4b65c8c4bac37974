package e2e

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/cli"
	"github.com/keyrelay/keyrelay/internal/server/config"
	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/providers/aws"
	"github.com/keyrelay/keyrelay/providers/azure"
	"github.com/keyrelay/keyrelay/providers/doppler"
	"github.com/keyrelay/keyrelay/providers/github"
	"github.com/keyrelay/keyrelay/providers/kubernetes"
	"github.com/keyrelay/keyrelay/providers/vault"
	"github.com/keyrelay/keyrelay/vendors"
)

func (b *bed) read(name string) string { return string(get(os.ReadFile(filepath.Join("..", name)))(b)) }

func matches(pattern, text string) (groups []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		groups = append(groups, match[1])
	}
	return groups
}

func (b *bed) wantGenerated(name, text string) {
	if os.Getenv("KEYRELAY_TEST_UPDATE") != "" {
		b.must(os.WriteFile(filepath.Join("..", name), []byte(text), 0o644))
	} else if b.read(name) != text {
		b.Errorf("%s is out of date; run the tests with KEYRELAY_TEST_UPDATE=1", name)
	}
}

func (b *bed) wantMentions(name string, words []string) {
	b.Helper()
	if len(words) == 0 {
		b.Errorf("there is nothing to look for in %s", name)
	}
	for _, word := range words {
		if !strings.Contains(b.read(name), "`"+word+"`") {
			b.Errorf("%s does not mention `%s`", name, word)
		}
	}
}

func TestTheCommandReferenceIsCurrent(t *testing.T) {
	root := cli.Commands()
	page := "# Command line\n\n<!-- Generated from the commands by e2e/docs_test.go. -->\n\n" + root.Long + "\n"
	var describe func(*cobra.Command)
	describe = func(parent *cobra.Command) {
		for _, cmd := range parent.Commands() {
			if cmd.Args != nil {
				about := cmd.Long
				if about == "" {
					about = cmd.Short + "."
				}
				page += fmt.Sprintf("\n## %s\n\n%s\n\n```\n%s\n%s```\n", cmd.CommandPath(), about, cmd.UseLine(), cmd.Flags().FlagUsages())
			}
			describe(cmd)
		}
	}
	describe(root)
	newBed(t).wantGenerated("docs/cli.md", page)
}

func TestTheAPIReferenceIsCurrent(t *testing.T) {
	b := newBed(t)
	b.extra = fmt.Sprintf("channels: {ops: {type: slack, url: %q}}\n", b.hook().url)
	b.start()
	b.register()
	b.rotate()
	var description bytes.Buffer
	b.must(json.Indent(&description, []byte(b.raw(b.Client, "GET", "/openapi.json", "").body), "", "  "))
	b.wantGenerated("docs/openapi.json", regexp.MustCompile(`"version": ".*"`).ReplaceAllString(description.String(), `"version": "dev"`)+"\n")
	var routes []string
	for _, route := range b.node.Routes {
		if strings.HasPrefix(route.Path, "/v1/") {
			routes = append(routes, route.Method+" "+regexp.MustCompile(`:(\w+)`).ReplaceAllString(route.Path, "{$1}"))
		}
	}
	b.wantMentions("docs/api.md", append(routes, matches(`Code = "(\w+)"`, b.read("client/problem.go"))...))
	b.wantMentions("docs/access.md", matches(`Action = "([\w.]+)"`, b.read("internal/server/access/actions.go")))
	b.wantMentions("docs/rotations.md", matches(`EventType = "([\w.]+)"`, b.read("internal/shop/events.go")))

	get(b.PutShop(b.Context(), acme, client.ShopSpec{ShopID: shopID, Locations: threeStores, Schedule: &client.Schedule{Every: "1d"}}))(b)
	b.must(b.expiring("app", "1h").Confirm(b.Context(), acme, "app", client.Ack{Instance: "one", Problem: "it is broken"}))
	b.vendorDown.Store(true)
	b.submit(b.vendor.Rotate(shopID), 0)
	metrics, alerts := b.raw(b.Client, "GET", "/metrics", "").body, b.read("deploy/prometheus/alerts.yaml")
	b.wantMentions("docs/operations.md", matches(`# TYPE (keyrelay_\w+)`, metrics))
	b.wantText(metrics, `keyrelay_rotations_total{outcome="done"} 1`)
	for _, metric := range matches(`(keyrelay_\w+)`, alerts) {
		b.wantText(metrics, "\n"+metric)
	}
	for _, alert := range matches(`alert: (\w+)`, alerts) {
		b.wantText(b.read("docs/runbook.md"), "## "+alert+"\n")
	}
}

// entries returns the names that a file may use for a type and all within it.
func entries(of reflect.Type, tag string) (names []string) {
	switch of.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Map:
		return entries(of.Elem(), tag)
	case reflect.Struct:
		for field := range of.Fields() {
			if name, _, _ := strings.Cut(field.Tag.Get(tag), ","); name != "" {
				names = append(names, name)
			}
			if field.IsExported() {
				names = append(names, entries(field.Type, tag)...)
			}
		}
	}
	return names
}

func TestTheConfigurationReferenceHasEveryEntry(t *testing.T) {
	b := newBed(t)
	b.wantMentions("docs/configuration.md", entries(reflect.TypeFor[client.ShopSpec](), "json"))
	profile := b.read("docs/vendors.md")
	for _, entry := range slices.Concat(entries(reflect.TypeFor[vendors.Profile](), "json"), entries(reflect.TypeFor[vendors.Profile](), "yaml")) {
		want(b, "docs/vendors.md mentions "+entry, entry == "-" || regexp.MustCompile("[`.{]"+entry+"[`.:]").MatchString(profile), true)
	}
	for page, of := range map[string]reflect.Type{
		"configuration": reflect.TypeFor[config.Config](), "stores/vault": reflect.TypeFor[vault.Config](), "stores/aws": reflect.TypeFor[aws.Config](),
		"stores/azure": reflect.TypeFor[azure.Config](), "stores/doppler": reflect.TypeFor[doppler.Config](), "stores/github": reflect.TypeFor[github.Config](),
		"stores/kubernetes": reflect.TypeFor[kubernetes.Config](),
	} {
		b.wantMentions("docs/"+page+".md", entries(of, "yaml"))
	}
}

// loads reads a configuration as the server does, short of opening its stores.
func (b *bed) loads(name, text string) {
	c, err := config.Parse(name, []byte(text), func(variable string) (string, bool) {
		if variable == "DATABASE_URL" {
			return "postgres://db.example/keyrelay", true
		}
		return "https://" + variable + ".example", true
	})
	b.must(err)
	for store, entry := range c.Stores {
		b.must(map[string]func(*config.Config, shop.StoreName) error{
			"vault": decodes[vault.Config], "aws": decodes[aws.Config], "azure": decodes[azure.Config], "doppler": decodes[doppler.Config], "github": decodes[github.Config],
			"kubernetes": decodes[kubernetes.Config],
		}[entry.Type](c, store))
	}
}

func decodes[T any](c *config.Config, store shop.StoreName) error {
	_, err := config.DecodeStore[T](c, store)
	return err
}

func TestEveryShippedConfigurationLoads(t *testing.T) {
	b := newBed(t)
	for _, file := range []string{"deploy/compose/keyrelay.yaml", "deploy/systemd/keyrelay.yaml"} {
		b.loads(file, b.read(file))
	}
	for _, page := range []string{"configuration", "access", "deploy", "vendors", "stores/vault", "stores/aws", "stores/azure", "stores/doppler", "stores/github", "stores/kubernetes"} {
		b.loads(page, codeBlocks("yaml", b.read("docs/"+page+".md"))[0])
	}
	b.loads("README.md", codeBlocks("yaml", b.read("README.md"))[0])
}

func codeBlocks(language, page string) []string {
	return matches("(?s)```"+language+"\n(.*?)```", page)
}

func (b *bed) freeAddress() string {
	listener := get(new(net.ListenConfig).Listen(b.Context(), "tcp", anyPort))(b)
	defer listener.Close()
	return listener.Addr().String()
}

func TestEveryLinkInTheManualLeadsSomewhere(t *testing.T) {
	b := newBed(t)
	pages := slices.Concat(get(filepath.Glob("../*.md"))(b), get(filepath.Glob("../docs/*.md"))(b), get(filepath.Glob("../docs/*/*.md"))(b))
	for _, page := range pages {
		for _, link := range matches(`\]\(([^):]+)\)`, string(get(os.ReadFile(page))(b))) {
			file, anchor, _ := strings.Cut(link, "#")
			target := filepath.Join(filepath.Dir(page), cmp.Or(file, filepath.Base(page)))
			text, err := os.ReadFile(target)
			if err != nil || anchor != "" && !slices.Contains(anchors(string(text)), anchor) {
				t.Errorf("%s links to %s, which does not exist", page, link)
			}
		}
	}
}

// anchors returns the names that GitHub gives a page's headings.
func anchors(page string) (names []string) {
	for _, heading := range matches(`(?m)^#+ (.*)`, page) {
		names = append(names, strings.ReplaceAll(regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(heading), ""), " ", "-"))
	}
	return names
}
