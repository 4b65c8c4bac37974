package yamlfile_test

import (
	"errors"
	"fmt"
	"runtime"
	"strings"
	"testing"

	"github.com/keyrelay/keyrelay/internal/textfile"
	"github.com/keyrelay/keyrelay/internal/yamlfile"
)

func TestRefusesDeepNestingOfEveryKindBeforeItCostsMemory(t *testing.T) {
	var indented strings.Builder
	for depth := range 1000 {
		indented.WriteString(strings.Repeat(" ", depth) + "a:\n")
	}
	for name, text := range map[string]string{
		"brackets":                   "shops: " + strings.Repeat("[", 4_000_000),
		"braces":                     strings.Repeat("{a: ", 20_000) + strings.Repeat("}", 20_000),
		"brackets hidden by strings": strings.Repeat(`["]", `, 1_000_000),
		"lists on one line":          strings.Repeat("- ", 3_000_000) + "a",
		"keys on one line":           strings.Repeat("? ", 20_000) + "a",
		"tags":                       "a: " + strings.Repeat("!t ", 20_000) + "b",
		"indentation":                indented.String(),
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := yamlfile.Parse("f", []byte(text))
		runtime.ReadMemStats(&after)
		if used := (after.TotalAlloc - before.TotalAlloc) >> 20; !errors.Is(err, textfile.ErrTooDeep) || used > 64 {
			t.Errorf("%s: got %v, after %d MiB", name, err, used)
		}
	}
}

func TestALongFileIsNotADeepOne(t *testing.T) {
	var text strings.Builder
	for n := range 2000 {
		fmt.Fprintf(&text, "s%d: &a%[1]d # [1]\n  list:\n  - {store: !!str a, path: \"[x]\"}\n  - store: b\n", n)
	}
	if _, err := yamlfile.Parse("f", []byte(text.String())); err != nil {
		t.Error(err)
	}
}

func TestRefusesAliasesThatMultiply(t *testing.T) {
	text := "a0: &a0 {id: x}\n"
	for n := 1; n < 12; n++ {
		text += fmt.Sprintf("a%d: &a%[1]d {<<: [%s]}\n", n, strings.Repeat(fmt.Sprintf("*a%d, ", n-1), 9))
	}
	if _, err := yamlfile.Parse("f", []byte(text)); err == nil || !strings.Contains(err.Error(), "a million values") {
		t.Errorf("got %v", err)
	}
}
