package files_test

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/agent/files"
	"github.com/keyrelay/keyrelay/internal/testing/keytest"
	"github.com/keyrelay/keyrelay/vendors"
)

var names = vendors.Neuroon().Env

// In these, NAME stands for the variable and KEY for the new key.
var edits = []struct {
	format        files.Format
	before, after string
}{
	{files.Raw, "", "KEY"},
	{files.Raw, "\ufeffCHANGEME\r\n", "\ufeffKEY\r\n"},
	{files.Env, "", "NAME=KEY\n"},
	{files.Env, "A=1\r\n# NAME=x\r\nOLD_NAME=2", "A=1\r\n# NAME=x\r\nOLD_NAME=2\r\nNAME=KEY\r\n"},
	{files.Env, "export NAME = \"o\\\"ld\" # caf\xe9\nNAME=old  # two\nPASSED_ON\n", "export NAME = \"KEY\" # caf\xe9\nNAME=KEY  # two\nPASSED_ON\n"},
	{files.Env, "NAME= # fill in\nB=it's", "NAME=KEY # fill in\nB=it's"},
	{files.Env, "TEXT='\nNAME=inside\n'\nNAME=\n", "TEXT='\nNAME=inside\n'\nNAME=KEY\n"},
	{files.AppSettings, "", `{ "Neuroon": { "ApiKey": "KEY" } }` + "\n"},
	{files.AppSettings, `{"Other":{"ApiKey":"x"}, /* "ApiKey" */ "neuroon":{"apikey":null,"n":1.10,},} // end`, `{"Other":{"ApiKey":"x"}, /* "ApiKey" */ "neuroon":{"apikey":"KEY","n":1.10,},} // end`},
	{files.AppSettings, `{"Neuroon:ApiKey":"old"}`, `{"Neuroon:ApiKey":"KEY"}`},
	{files.AppSettings, "{\r\n  \"Neuroon\": {\r\n    \"Url\": 1\r\n  }\r\n}", "{\r\n  \"Neuroon\": {\r\n    \"ApiKey\": \"KEY\",\r\n    \"Url\": 1\r\n  }\r\n}"},
	{files.AppSettings, "{}", `{"Neuroon": { "ApiKey": "KEY" }}`},
	{files.PHP, "", "<?php\ndefine('NAME', 'KEY');\n"},
	{files.PHP, "<?php\n// define('NAME', 'a');\n/* it's */ $s = \"define('NAME', 'b')\";\nif (!defined('NAME')) { DEFINE( \"NAME\" ,\n \"old\" ); }", "<?php\n// define('NAME', 'a');\n/* it's */ $s = \"define('NAME', 'b')\";\nif (!defined('NAME')) { DEFINE( \"NAME\" ,\n \"KEY\" ); }"},
	{files.PHP, "<?php $t = <<<EOT\ndefine('NAME', 'it's');\nEOT;\nconst NAME = ''; ?> isn't PHP", "<?php $t = <<<EOT\ndefine('NAME', 'it's');\nEOT;\nconst NAME = 'KEY'; ?> isn't PHP"},
	{files.PHP, "<?php\r\ndeclare(strict_types=1);\r\n/** Doc */\r\nrequire 'wp-settings.php';", "<?php\r\ndeclare(strict_types=1);\r\n/** Doc */\r\ndefine('NAME', 'KEY');\r\nrequire 'wp-settings.php';"},
	{files.PHP, "<?php // nothing yet", "<?php // nothing yet\ndefine('NAME', 'KEY');\n"},
}

func fill(text string, key apikey.Key) []byte {
	return []byte(strings.NewReplacer("NAME", names.Key, "KEY", key.Reveal()).Replace(text))
}

func TestChangesTheKeyAndNoOtherByte(t *testing.T) {
	key := keytest.New()
	utf16 := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder()
	for _, c := range edits {
		before, want := fill(c.before, key), fill(c.after, key)
		if got, err := files.Edit(c.format, names, before, key); err != nil || !bytes.Equal(got, want) {
			t.Errorf("%s: got %q, %v\nwant %q", c.format, got, err, want)
		}
		if c.before == "" || strings.HasPrefix(c.before, "\ufeff") {
			continue
		}
		before, _ = utf16.Bytes(before)
		want, _ = utf16.Bytes(want)
		if got, err := files.Edit(c.format, names, before, key); err != nil || !bytes.Equal(got, want) {
			t.Errorf("%s in UTF-16: got %q, %v", c.format, got, err)
		}
	}
}

func TestRefusesWhatItCannotParse(t *testing.T) {
	key := keytest.New()
	for _, c := range []struct {
		format     files.Format
		text, want string
	}{
		{files.Raw, "A=1\nB=KEY", "more than a key"},
		{files.Env, "A=1\n{\"json\": \"KEY\"}", "line 2 is neither"},
		{files.Env, "A=1\r\nB=\"KEY\r\n", "line 2 opens a quote"},
		{files.Env, "\x7fELF\x00\x00", "not text"},
		{files.AppSettings, "{\n\"a\": KEY}", "line 2 is not valid JSON"},
		{files.AppSettings, `{"Neuroon": "KEY"}`, "not an object"},
		{files.AppSettings, `[]`, "not a JSON object"},
		{files.PHP, "NAME=KEY", `no "<?php"`},
		{files.PHP, "<?php\ndefine('NAME', getenv('X'));", "line 2 defines NEUROON_API_KEY by an expression"},
		{files.PHP, "<?php\ndefine('NAME', 'sk_' . $rest);", "by an expression"},
		{files.PHP, "<?php\n\ndefine('NAME', 'KEY);", "line 3 opens a string"},
		{files.PHP, "<?php if (1) {", "never closed"},
	} {
		if _, err := files.Edit(c.format, names, fill(c.text, key), key); err == nil || !strings.Contains(err.Error(), c.want) || apikey.Within(err.Error()) {
			t.Errorf("%s %q: got %v, want %q", c.format, c.text, err, c.want)
		}
	}
}

func FuzzEdit(f *testing.F) {
	first, second := keytest.New(), keytest.New()
	for _, c := range edits {
		f.Add(bytes.ReplaceAll([]byte(c.before), []byte("NAME"), []byte(names.Key)))
	}
	f.Fuzz(func(t *testing.T, content []byte) {
		for _, format := range []files.Format{files.Raw, files.Env, files.AppSettings, files.PHP} {
			once, err := files.Edit(format, names, content, first)
			if err != nil {
				continue
			}
			// Only the key may change, so the key that came between leaves no trace.
			direct, _ := files.Edit(format, names, content, second)
			if twice, err := files.Edit(format, names, once, second); err != nil || !bytes.Equal(twice, direct) || bytes.Equal(twice, once) {
				t.Fatalf("%s: %q became %q and then %q (%v)", format, content, once, twice, err)
			}
		}
	})
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func write(t *testing.T, target files.Target, key apikey.Key) (changed bool) {
	t.Helper()
	change, err := target.Prepare(t.Context(), names, key)
	must(t, err)
	if change != nil {
		must(t, change.Save())
	}
	return change != nil
}

func TestKeepsModeAndLinkAndMakesNewFilesPrivate(t *testing.T) {
	dir := t.TempDir()
	file, link := filepath.Join(dir, "real"), files.Target{Format: files.Env, Path: filepath.Join(dir, "link")}
	must(t, os.Symlink("real", link.Path))
	for _, mode := range []os.FileMode{0o600, 0o640} {
		if key := keytest.New(); !write(t, link, key) || write(t, link, key) {
			t.Error("want one change and then none")
		}
		if info, err := os.Lstat(file); err != nil || info.Mode() != mode {
			t.Fatalf("got %v, %v; want mode %v", info, err, mode)
		}
		must(t, os.Chmod(file, 0o640))
	}
	if target, err := os.Readlink(link.Path); err != nil || target != "real" {
		t.Errorf("the link became %q, %v", target, err)
	}
}

func TestEditsTheIncludedFileThatDefinesTheKey(t *testing.T) {
	dir, key := t.TempDir(), keytest.New()
	config, secrets := filepath.Join(dir, "wp-config.php"), filepath.Join(dir, "secrets.php")
	const including = "<?php require_once __DIR__ . '/secrets.php';"
	must(t, os.WriteFile(config, []byte(including), 0o600))
	must(t, os.WriteFile(secrets, fill("<?php define('NAME', '');", key), 0o600))
	write(t, files.Target{Format: files.PHP, Path: config}, key)
	outer, _ := os.ReadFile(config)
	inner, _ := os.ReadFile(secrets)
	if string(outer) != including || !bytes.Equal(inner, fill("<?php define('NAME', 'KEY');", key)) {
		t.Errorf("got %q and %q", outer, inner)
	}
}

func TestRefusesAFileThatGitTracks(t *testing.T) {
	if _, err := exec.LookPath("git"); err != nil {
		t.Skip("needs git")
	}
	repository, link := t.TempDir(), filepath.Join(t.TempDir(), "link")
	must(t, os.WriteFile(filepath.Join(repository, ".env"), nil, 0o600))
	must(t, os.Symlink(filepath.Join(repository, ".env"), link))
	must(t, exec.CommandContext(t.Context(), "git", "init", "-q", repository).Run())
	must(t, exec.CommandContext(t.Context(), "git", "-C", repository, "add", "-f", ".env").Run())
	if _, err := (files.Target{Format: files.Env, Path: link}).Prepare(t.Context(), names, keytest.New()); err == nil || !strings.Contains(err.Error(), "tracked by Git") {
		t.Errorf("got %v", err)
	}
	if !write(t, files.Target{Format: files.Env, Path: filepath.Join(repository, ".env.local")}, keytest.New()) {
		t.Error("an untracked file was not written")
	}
}
