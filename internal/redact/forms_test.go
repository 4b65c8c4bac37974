package redact_test

import (
	"bytes"
	"crypto/rand"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/internal/testing/keytest"
	"github.com/keyrelay/keyrelay/vendors"
)

// found returns the keys that a scan reports in a text.
func found(keys *redact.Recogniser, text string, size int) (all []string) {
	stream := keys.NewStream(io.Discard, redact.Exact)
	stream.Found = func(m redact.Match, _ []byte) { all = append(all, string(m.Key)) }
	for chunk := range slices.Chunk([]byte(text), size) {
		_, _ = stream.Write(chunk)
	}
	_ = stream.Close()
	return all
}

func inBase64(text string) string { return base64.StdEncoding.EncodeToString([]byte(text)) }

func wrapped(text string, width int, lineBreak string) string {
	return string(bytes.Join(slices.Collect(slices.Chunk([]byte(text), width)), []byte(lineBreak)))
}

func TestAKeyIsFoundWhateverSurroundsIt(t *testing.T) {
	k := keytest.New().Reveal()[:34] + "3" // before a curly quote, the "3" ends in a "+" of base64
	encoded, escaped := inBase64("NEUROON_KEY="+k+"\nB=2"), "sk%5F"+k[3:]
	for name, text := range map[string]string{
		"after many backslashes":    strings.Repeat(`\`, 50) + k,
		"base64 on continued lines": wrapped(encoded, 40, "\\\n  "),
		"indented base64 in JSON":   wrapped(encoded, 40, `\n    `),
		"base64 in a coloured diff": wrapped(encoded, 40, "\x1b[m\n\x1b[32m+\x1b[m\x1b[32m    "),
		"narrow base64":             wrapped(encoded, 16, "\n"),
		"narrow hex":                wrapped(hex.EncodeToString([]byte(k)), 8, "\n"),
		"base64 of an archive":      inBase64(k + strings.Repeat("\x00", 477) + "b.txt"),
		"base64 before many zeros":  inBase64(k + strings.Repeat("\x00", 20000)),
		"base64 before many lines":  inBase64("="+k) + strings.Repeat("\n", 20000),
		"before many colour codes":  k + strings.Repeat("\x1b[m", 7000),
		"base64 of curly quotes":    inBase64("xx“" + k + "”"),
		"base64 of a URL":           inBase64(escaped),
		"a URL in UTF-16":           wrapped(escaped, 1, "\x00"),
		"colour codes in UTF-16":    wrapped("sk_\x1b[0m"+k[3:], 1, "\x00"),
		"HTML with a capital X":     "sk&#X5F;" + k[3:],
	} {
		for _, size := range []int{1 + len(text)/200, 1 << 20} {
			if got := found(builtIn, text+"\n", size); !slices.Equal(got, []string{k}) {
				t.Errorf("%s, in writes of %d: found %q", name, size, got)
			}
		}
	}
}

func TestAShortPrefixIsNoPartOfAWordThatOnlySeemsToComeBeforeIt(t *testing.T) {
	k := "ghp_" + (rand.Text() + rand.Text())[:36]
	for _, text := range []string{"token\x1b[1m" + k, `\u001b[31m` + k, `\u201c` + k, "data\n" + inBase64(k)} {
		if got := found(builtIn, text, 1); !slices.Equal(got, []string{k}) {
			t.Errorf("found %q in %q", got, text)
		}
	}
}

func TestKeysOfEveryLengthThatAPatternAdmitsAreMasked(t *testing.T) {
	digits := keytest.New().Reveal()[3:]
	for pattern, key := range map[string]string{
		"([0-9]{8,}-){2}[A-Z2-7]{24,}": "xoxb-" + strings.Repeat(strings.Repeat("12", 6)+"-", 2) + rand.Text(),
		"a-[0-9a-f]{32}|[A-Z2-7]{26}":  "a-" + digits,
		"[A-Za-z0-9]{17}":              rand.Text()[:17],
	} {
		format := vendors.KeyFormat{Pattern: pattern}
		if strings.HasPrefix(key, "xoxb-") {
			format.Prefix = []string{"xoxb-"}
		}
		keys := redact.NewRecogniser(format)
		keys.FindLive(func(found []byte) bool { return string(found) == key })
		for _, size := range []int{5, 1 << 10} {
			if got := through(keys, redact.Piece, `"`+key+`", next`, size); got != `"`+strings.Join(format.Prefix, "")+`[redacted]", next` {
				t.Errorf("%s in writes of %d: got %s", pattern, size, got)
			}
		}
	}
}

func TestOrdinaryNamesAreNoPiecesOfKeys(t *testing.T) {
	for _, name := range []string{"ramdisk_20261221.img", "multitask_12345678", "re_indexing_worker01", "glpat-rotation-service-2"} {
		if got := streamed(name, 1); got != name || apikey.Within(name) {
			t.Errorf("%s is taken for a key: %s", name, got)
		}
	}
}

func TestAMaskDoesNotSplitAnEscapeOfJSON(t *testing.T) {
	held := rand.Text() + rand.Text()
	redact.Conceal(held)
	for _, before := range []string{"\b", "\f", "\u2028", "\x01", `\`, `\u`} {
		for _, secret := range []string{keytest.New().Reveal()[3:], held[20:]} {
			line, _ := json.Marshal(before + secret)
			if got := redact.Bytes(line); !json.Valid(got) || bytes.Contains(got, []byte(secret[:8])) {
				t.Errorf("%s became %s", line, got)
			}
		}
	}
}

func FuzzAnyTextInAnyWrites(f *testing.F) {
	bare := vendors.KeyFormat{Pattern: "[0-9a-f]{32}"}
	live, value := bare.MadeUp(), rand.Text()
	for _, form := range keytest.Forms(keytest.New()) {
		f.Add(form, `\\%25&#x`, uint8(3))
	}
	keys := redact.NewRecogniser(vendors.BuiltInFormats()...)
	keys.FindLive(func(key []byte) bool { return string(key) == live })
	keys.AddValue(value)
	f.Fuzz(func(t *testing.T, before, after string, size uint8) {
		text := before + "  " + live + " " + value + after
		if got := through(keys, redact.Piece, text, int(size)+1); strings.Contains(got, live[4:20]) || strings.Contains(got, value[4:20]) {
			t.Fatalf("a key survived in %q", got)
		}
		found(keys, before+after, int(size)+1)
		if line, _ := json.Marshal(text); !json.Valid(redact.Bytes(line)) {
			t.Fatalf("%s is no longer JSON", line)
		}
	})
}
