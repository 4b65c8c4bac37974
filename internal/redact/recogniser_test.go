package redact_test

import (
	"crypto/rand"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"io"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/internal/testing/keytest"
	"github.com/keyrelay/keyrelay/vendors"
)

func through(keys *redact.Recogniser, least redact.Certainty, text string, size int) string {
	var out strings.Builder
	stream := keys.NewStream(&out, least)
	for chunk := range slices.Chunk([]byte(text), size) {
		_, _ = stream.Write(chunk)
	}
	_ = stream.Close()
	return out.String()
}

// isMasked reports whether all but a few characters of a secret, in some form, gave way to a mask.
func isMasked(got, form, secret string) bool {
	got, form = strings.ReplaceAll(got, "\x00", ""), strings.ReplaceAll(form, "\x00", "")
	return strings.Contains(got, "[redacted]") && len(strings.ReplaceAll(got, "[redacted]", "")) <= len(form)-len(secret)+4
}

func TestEveryVendorsKeyIsMaskedInEveryForm(t *testing.T) {
	for _, format := range vendors.BuiltInFormats() {
		key := format.MadeUp()
		byShape, byValue := redact.NewRecogniser(vendors.BuiltInFormats()...), redact.NewRecogniser()
		if len(format.Prefix) == 0 {
			byShape.FindLive(func(found []byte) bool { return string(found) == key })
			redact.Conceal(key)
		}
		byValue.AddValue(key)
		for name, form := range keytest.Forms(apikey.Word(key)) {
			for place, got := range map[string]string{
				"a log": redact.String(form), "by its shape": through(byShape, redact.Piece, form, 1<<10), "by its value": through(byValue, redact.Secret, form, 1<<10),
				"by its shape, split": through(byShape, redact.Piece, form, 1), "by its value, split": through(byValue, redact.Secret, form, 1),
			} {
				if !isMasked(got, form, format.Secret(key)) {
					t.Errorf("%s in %s, %s: %q became %q", format, name, place, form, got)
				}
			}
			if !apikey.Within(form) {
				t.Errorf("%s in %s would pass validation", format, name)
			}
		}
	}
}

func TestAKeyThatBeginsWithPunctuationIsMaskedInPostgreSQLsHex(t *testing.T) {
	key, keys := "+"+rand.Text(), redact.NewRecogniser()
	keys.AddValue(key)
	if got := through(keys, redact.Secret, `\x`+hex.EncodeToString([]byte(key)), 1<<10); got != `\x[redacted]` {
		t.Errorf("got %s", got)
	}
}

func TestAValueIsMaskedWhereverWritesSplitItAndNoOtherIs(t *testing.T) {
	key, other := rand.Text()+rand.Text(), rand.Text()+rand.Text()
	keys := redact.NewRecogniser()
	keys.AddValue(key)
	encoded := base64.StdEncoding.EncodeToString([]byte("user:" + key))
	text := other + " " + key + key + " " + key[:30] + "… " + encoded + " " + key[:5]
	for size := 1; size < len(text); size++ {
		got := through(keys, redact.Secret, text, size)
		if !strings.HasPrefix(got, other+" ") || !strings.HasSuffix(got, " "+key[:5]) || strings.Contains(got, key[3:9]) || strings.Contains(got, encoded[16:24]) {
			t.Fatalf("in writes of %d: got %s", size, got)
		}
	}
}

func TestAPromptThatEndsAsAValueBeginsIsNotHeldBack(t *testing.T) {
	var out strings.Builder
	key, keys := rand.Text(), redact.NewRecogniser()
	keys.AddValue(key)
	if _, _ = io.WriteString(keys.NewStream(&out, redact.Secret), "Choose "+key[:3]); out.String() != "Choose "+key[:3] {
		t.Errorf("got %q", &out)
	}
}

func TestAConcealedKeyIsMaskedInLogsEvenIfItIsCut(t *testing.T) {
	key, other := rand.Text()+rand.Text(), rand.Text()+rand.Text()
	redact.Conceal(key)
	if got := redact.String("a " + key + ", " + key[:20] + " " + key[20:] + " " + other); got != "a [redacted], [redacted] [redacted] "+other {
		t.Errorf("got %s", got)
	}
}

func TestACredentialIsMaskedWhenAnErrorEscapesIt(t *testing.T) {
	secret := rand.Text()[:6] + `/"@ ` + rand.Text()[:6]
	redact.Register(secret)
	quoted, _ := json.Marshal(secret)
	for _, text := range []string{string(quoted), strings.ReplaceAll(string(quoted), "/", `\/`), `"` + url.QueryEscape(secret) + `"`} {
		if got := redact.String(text); got != `"[redacted]"` {
			t.Errorf("got %s", got)
		}
	}
}

func TestAConfiguredFormatIsMaskedInLogs(t *testing.T) {
	format := vendors.KeyFormat{Prefix: []string{"acme."}, Pattern: "[A-Z2-7]{26}"}
	key := format.MadeUp()
	redact.Learn(format)
	if got := redact.String("sent " + key); got != "sent acme.[redacted]" {
		t.Errorf("got %s", got)
	}
}

func TestOtherWordsThatEndAsAPrefixDoesAreNoKeys(t *testing.T) {
	digits := vendors.Neuroon().Key.MadeUp()[3:]
	for _, text := range []string{"task_" + digits, "/disk_" + digits, "MSG." + strings.Repeat("x1", 11) + "." + strings.Repeat("y", 43), "glpat-is-the-usual-prefix"} {
		if got := redact.String(text); got != text || apikey.Within(text) {
			t.Errorf("%s is taken for a key: %s", text, got)
		}
	}
}

func TestAStreamSaysWhenItCannotTellAKeyFromAHash(t *testing.T) {
	miniflux, _ := vendors.BuiltIn("miniflux")
	for text, want := range map[string]bool{"key " + miniflux.Key.MadeUp(): true, "only " + keytest.New().Reveal() + " and an_ordinary_long_name_of_a_variable": false} {
		stream := redact.NewRecogniser(vendors.Neuroon().Key, miniflux.Key).NewStream(io.Discard, redact.Piece)
		if _, _ = io.WriteString(stream, text+"\n."); stream.Close() != nil || stream.Doubts() != want {
			t.Errorf("wrong about %s", redact.String(text))
		}
	}
}
