package scan_test

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding/unicode"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/internal/scan"
	"github.com/keyrelay/keyrelay/internal/testing/keytest"
	"github.com/keyrelay/keyrelay/vendors"
)

func builtIn() *scan.Scanner {
	return &scan.Scanner{Keys: redact.NewRecogniser(vendors.BuiltInFormats()...)}
}

func TestFindsEachKeyWithItsLineInAnyEncoding(t *testing.T) {
	a, b := keytest.New(), keytest.New()
	text := "one\r\nkey=" + a.Reveal() + "," + b.Reveal() + "\n" + a.Reveal() + "00 ta" + a.Reveal() + " " + a.Reveal()[:34] + "\n" + strings.Repeat("x", 300_000) + b.Reveal()
	want := []scan.Finding{{"f", 2, a.Fingerprint()}, {"f", 2, b.Fingerprint()}, {"f", 4, b.Fingerprint()}}
	marked, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String("上" + text)
	unmarked, _ := unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewEncoder().String(text)
	for name, r := range map[string]io.Reader{
		"UTF-8": strings.NewReader(text), "a byte at a time": iotest.OneByteReader(strings.NewReader(text)),
		"UTF-16": strings.NewReader(marked), "UTF-16 with no mark": strings.NewReader(unmarked),
	} {
		var got []scan.Finding
		if err := builtIn().Reader("f", r, func(f scan.Finding) { got = append(got, f) }); err != nil || !slices.Equal(got, want) {
			t.Errorf("%s: got %v, %v", name, got, err)
		}
	}
}

func findings(t *testing.T, r io.Reader) (got []scan.Finding) {
	if err := builtIn().Reader("f", r, func(f scan.Finding) { got = append(got, f) }); err != nil {
		t.Error(err)
	}
	return got
}

func TestFindsAKeyInEveryFormAfterAnyLineEnds(t *testing.T) {
	sendgrid, _ := vendors.BuiltIn("sendgrid")
	findsInEveryForm(t, keytest.New())
	findsInEveryForm(t, apikey.Word(sendgrid.Key.MadeUp()))
}

func findsInEveryForm(t *testing.T, key apikey.Key) {
	want := []scan.Finding{{"f", 5, key.Fingerprint()}}
	for name, form := range keytest.Forms(key) {
		text := "one\rtwo\r\n\n" + strings.Repeat(".", 200) + "\r" + form + strings.Repeat(".", 200)
		var packed bytes.Buffer
		packer := gzip.NewWriter(&packed)
		_, _ = io.WriteString(packer, text)
		_ = packer.Close()
		for _, r := range []io.Reader{strings.NewReader(text), iotest.OneByteReader(strings.NewReader(text)), &packed} {
			if got := findings(t, r); !slices.Equal(got, want) {
				t.Errorf("%s from a %T: got %v", name, r, got)
			}
		}
	}
}

func TestFindsALiveKeyOfAnotherVendorWhateverTouchesIt(t *testing.T) {
	for name, texts := range map[string][]string{"gitlab": {"%s.Then", "%s-old", "%s_x"}, "miniflux": {"key%%3D%s", `one\n%s`}} {
		profile, _ := vendors.BuiltIn(name)
		key := profile.Key.MadeUp()
		live := apikey.Word(key).Fingerprint()
		for _, text := range texts {
			var found []apikey.Fingerprint
			scanner := builtIn()
			scanner.Keys.FindLive(func(found []byte) bool { return string(found) == key })
			err := scanner.Reader("-", strings.NewReader(fmt.Sprintf(text, key)), func(f scan.Finding) { found = append(found, f.Fingerprint) })
			if err != nil || len(found) != 1 || found[0] != live {
				t.Errorf("%s in %q: found %v, %v", name, text, found, err)
			}
		}
	}
}
