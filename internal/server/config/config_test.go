package config_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/keyrelay/keyrelay/internal/server/config"
	"github.com/keyrelay/keyrelay/providers/vault"
)

func parse(text string) (*config.Config, error) {
	return config.Parse("f", []byte(text), func(name string) (string, bool) {
		value, ok := map[string]string{"ODD": "a\"}\nlisten: b # c", "EVERY": "1d"}[name]
		return value, ok
	})
}

func TestReadsAFileHoweverItWasSaved(t *testing.T) {
	const text = "# ${UNSET}\ndata_dir: /d\ncheck_interval: ${EVERY}\nstores:\n  v:\n    type: vault\n    prefix: $${KEPT}\n    token: ${ODD}\n"
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	for _, saved := range []string{text, "\ufeff" + text, strings.ReplaceAll(text, "\n", "\r\n"), utf16, "---\n" + text} {
		c, err := parse(saved)
		if err != nil {
			t.Fatal(err)
		}
		store, err := config.DecodeStore[vault.Config](c, "v")
		if err != nil || store.Token != "a\"}\nlisten: b # c" || c.Stores["v"].Prefix != "${KEPT}" || c.Listen != config.DefaultListen || time.Duration(c.CheckInterval) != 24*time.Hour {
			t.Errorf("got %+v and token %q, %v", c, string(store.Token), err)
		}
	}
}

func TestNamesAMistakeAndItsLine(t *testing.T) {
	for text, want := range map[string]string{
		"lisen: x":                      `line 2: unknown field "lisen"`,
		"data_dir: /e":                  "line 2: mapping key \"data_dir\" already defined",
		"listen: 0.0.0.0:1":             "line 2: listen: keys would cross the network in the clear",
		"insecure_http: maybe":          "line 2: this value is of the wrong kind",
		"\ncheck_interval: 5":           `line 3: "5" is not a length of time`,
		"log:\n  level: loud":           "line 3: log.level",
		"database: ${UNSET}":            "line 2: ${UNSET} is not set",
		"listen: “127.0.0.1:1”":         "line 2: there is a curly quote",
		"---\nlisten: x":                "line 3: a second document",
		"stores:\n  v: {mount: secret}": "line 3: stores.v: needs a type",
		"stores:\n  v:":                 "line 3: stores.v: needs a type",
		"stores: {local: {type: aws}}":  "built in",
		"issuers:\n  a: {}":             "line 3: issuers.a: needs either url or command",
		"environments:\n  s:\n    url: http://vendor.example":              "line 4: environments.s.url: the URL must start with https://",
		"oidc:\n- {issuer: 'https://a.example', audience: k, role: admin}": "line 3: oidc.0: needs claims",
	} {
		if _, err := parse("data_dir: /d\n" + text); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}
