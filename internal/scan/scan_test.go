package scan_test

import (
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding/unicode"

	"github.com/keyrelay/keyrelay/internal/scan"
	"github.com/keyrelay/keyrelay/internal/testing/keytest"
)

func TestFindsEachKeyWithItsLineInAnyEncoding(t *testing.T) {
	a, b := keytest.New(), keytest.New()
	text := "one\r\nkey=" + a.Reveal() + "," + b.Reveal() + "\n" + a.Reveal() + "00 " + a.Reveal()[:34] + "\n" + strings.Repeat("x", 300_000) + b.Reveal()
	want := []scan.Finding{{"f", 2, a.Fingerprint()}, {"f", 2, b.Fingerprint()}, {"f", 4, b.Fingerprint()}}
	marked, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String("上" + text)
	unmarked, _ := unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewEncoder().String(text)
	for name, r := range map[string]io.Reader{
		"UTF-8": strings.NewReader(text), "a byte at a time": iotest.OneByteReader(strings.NewReader(text)),
		"UTF-16": strings.NewReader(marked), "UTF-16 with no mark": strings.NewReader(unmarked),
	} {
		var got []scan.Finding
		if err := scan.Reader("f", r, func(f scan.Finding) { got = append(got, f) }); err != nil || !slices.Equal(got, want) {
			t.Errorf("%s: got %v, %v", name, got, err)
		}
	}
}
