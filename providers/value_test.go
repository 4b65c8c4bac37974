package providers_test

import (
	"strings"
	"testing"

	"github.com/keyrelay/keyrelay/internal/testing/keytest"
	"github.com/keyrelay/keyrelay/providers"
)

func TestInspectTellsKeysFromOtherPeoplesData(t *testing.T) {
	k := keytest.New().Reveal()
	for _, c := range []struct {
		text, field string
		want        providers.Content
		hint        string
	}{
		{" \n", "", providers.Empty, ""},
		{"{}", "f", providers.Empty, ""},
		{`{"f":null}`, "f", providers.Empty, ""},
		{k + "\n", "", providers.HoldsKey, ""},
		{"\ufeff" + `{"f":"` + k + `\n"}`, "f", providers.HoldsKey, ""},
		{"CHANGEME", "", providers.NotAKey, "placeholder"},
		{"CHANGEME", "f", providers.NotAKey, "no JSON object"},
		{`{"f":"` + k + `"}`, "", providers.NotAKey, `with "field"`},
		{k, "f", providers.NotAKey, `remove "field"`},
		{`{"f":7}`, "f", providers.NotAKey, "not text"},
		{"A=1\nKEY=" + k, "", providers.NotAKey, "no key"},
	} {
		if got := providers.Inspect(c.text, c.field); got.Content != c.want || !strings.Contains(got.What, c.hint) {
			t.Errorf("Inspect(%q, %q) = %+v, want %v and %q", c.text, c.field, got, c.want, c.hint)
		}
	}
}

func TestMergeKeepsTheSpellingOfOtherFields(t *testing.T) {
	key := keytest.New()
	got := providers.Merge(`{"a":12345678901234567890123,"b":1.10,"c":"<é>","f":"old"}`, "f", key)
	if want := `{"a":12345678901234567890123,"b":1.10,"c":"<é>","f":"` + key.Reveal() + `"}`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
