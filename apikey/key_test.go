package apikey_test

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"
	"golang.org/x/text/encoding/unicode"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/testing/keytest"
)

func TestKeyPrintsAsMaskUnderEveryVerb(t *testing.T) {
	key := keytest.New()
	secret := key.Reveal()[3:]
	type exported struct{ Key apikey.Key }
	type unexported struct {
		key     apikey.Key
		pointer *apikey.Key
	}
	hidden := unexported{key, &key}
	for _, flag := range []string{"", "+", "#", "-8", ".4"} {
		for verb := 'A'; verb <= 'z'; verb++ {
			format := "%" + flag + string(verb)
			out := fmt.Sprintf(strings.Repeat(format, 6), key, &key, exported{key}, hidden, &hidden, []apikey.Key{key})
			if lower := strings.ToLower(out); strings.Contains(lower, secret[:12]) || strings.Contains(lower, hex.EncodeToString([]byte(secret[:12]))) {
				t.Errorf("%s gives the key away: %s", format, out)
			}
			if got := fmt.Sprintf(format, key); got != apikey.Mask && !strings.ContainsRune("Tpw[", verb) {
				t.Errorf("%s = %q, want the mask", format, got)
			}
		}
	}
	if got := fmt.Sprintf("%+v", hidden); !strings.Contains(got, apikey.Mask) {
		t.Errorf("an unexported field prints as %s, want the mask", got)
	}
}

func TestKeyEncodesAsMask(t *testing.T) {
	key := keytest.New()
	value := struct{ Key, hidden apikey.Key }{key, key}
	var asJSON, asYAML, jsonLog, textLog bytes.Buffer
	if err := errors.Join(json.NewEncoder(&asJSON).Encode(value), yaml.NewEncoder(&asYAML).Encode(value)); err != nil {
		t.Fatal(err)
	}
	slog.New(slog.NewJSONHandler(&jsonLog, nil)).Info("", "key", key, "struct", value)
	slog.New(slog.NewTextHandler(&textLog, nil)).Info("", "key", key, "struct", value)
	for _, out := range []string{asJSON.String(), asYAML.String(), jsonLog.String(), textLog.String()} {
		if strings.Contains(out, key.Reveal()[3:]) || !strings.Contains(out, apikey.Mask) {
			t.Errorf("want the mask and not the key in %s", out)
		}
	}
}

func TestFingerprintIsTheStartOfTheSHA256(t *testing.T) {
	key := keytest.New()
	want := fmt.Sprintf("%x", sha256.Sum256([]byte(key.Reveal())))[:16]
	if got := key.Fingerprint(); string(got) != want || !got.Valid() {
		t.Errorf("fingerprint = %q, want %q", got, want)
	}
}

func TestParseTakesAKeyAsPeopleSaveIt(t *testing.T) {
	key := keytest.New()
	k := key.Reveal()
	utf16 := func(order unicode.Endianness, bom unicode.BOMPolicy, text string) string {
		out, _ := unicode.UTF16(order, bom).NewEncoder().String(text)
		return out
	}
	for name, text := range map[string]string{
		"clean":             k,
		"spaces and CRLF":   " \t" + k + " \r\n",
		"quotes":            `"` + k + `"`,
		"curly quotes":      "“" + k + "”",
		"BOM":               "\ufeff" + k,
		"zero width":        k[:9] + "\u200b" + k[9:] + "\u2060",
		"PowerShell":        utf16(unicode.LittleEndian, unicode.UseBOM, k[:9]+"\u200b"+k[9:]+"\r\n"),
		"UTF-16BE, no mark": utf16(unicode.BigEndian, unicode.IgnoreBOM, k),
		"UTF-16 misread":    "\ufffd\ufffd" + utf16(unicode.LittleEndian, unicode.IgnoreBOM, k),
		"header":            "X-Shop-API-Key: " + k,
		"env file":          "# looks like sk_…\nexport NEUROON_API_KEY='" + k + "'\ntask_id=4\n",
		"twice":             k + "\n" + k,
	} {
		if got, err := apikey.Parse([]byte(text)); err != nil || !got.Equal(key) {
			t.Errorf("%s: got fingerprint %q, %v", name, got.Fingerprint(), err)
		}
	}
}

func TestParseSaysWhatIsWrongWithoutQuoting(t *testing.T) {
	k := keytest.New().Reveal()
	for text, want := range map[string]string{
		"\r\n":                            "empty",
		"hunter2":                         "no key found",
		k[3:]:                             `no "sk_" before`,
		k[:34]:                            "31 characters",
		k + "0":                           "33 characters",
		k[:34] + "g":                      "not a hex digit",
		"sk_live_" + k[3:]:                "older",
		k + " " + keytest.New().Reveal():  "two different keys",
		k + strings.Repeat(" ", 64<<10+1): "limit of 64 KiB",
	} {
		_, err := apikey.Parse([]byte(text))
		if !errors.Is(err, apikey.ErrMalformed) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		} else if strings.Contains(err.Error(), k[3:11]) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q quotes its input", err)
		}
	}
}

func TestExactRefusesAKeyAmongOtherText(t *testing.T) {
	key := keytest.New()
	if got, ok := apikey.Exact(key.Reveal() + "\r\n"); !ok || !got.Equal(key) {
		t.Error("a trailing newline hid the key")
	}
	if _, ok := apikey.Exact(`{"api_key":"` + key.Reveal() + `"}`); ok {
		t.Error("a JSON document passed for a key")
	}
}

func FuzzParse(f *testing.F) {
	k := keytest.New().Reveal()
	for _, seed := range []string{k, "\xff\xfes\x00k\x00_\x00", "KEY=" + k + "\r\n", k[:20], k + k} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		key, err := apikey.Parse(text)
		if err != nil {
			if apikey.Within(err.Error()) {
				t.Fatalf("the error quotes a key: %v", err)
			}
			return
		}
		if again, ok := apikey.Exact(key.Reveal()); !ok || !again.Equal(key) {
			t.Fatal("Parse returned something that is no key")
		}
	})
}
