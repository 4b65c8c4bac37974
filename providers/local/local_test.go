package local_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/keyrelay/keyrelay/internal/seal"
	"github.com/keyrelay/keyrelay/internal/testing/keytest"
	"github.com/keyrelay/keyrelay/providers"
	"github.com/keyrelay/keyrelay/providers/local"
	"github.com/keyrelay/keyrelay/providers/providertest"
)

func open(t *testing.T, dir, masterKey string) *local.Store {
	store, err := local.New(dir, masterKey)
	providertest.WantError(t, err, "")
	return store
}

func TestConformance(t *testing.T) {
	dir, masterKey := t.TempDir(), seal.NewMasterKey()
	sealer, _ := seal.New(masterKey)
	file := func(path string) string { return filepath.Join(dir, strings.ToLower(path)+".age") }
	providertest.Run(t, providertest.Backend{
		Provider:   open(t, dir, masterKey),
		OnlyLatest: true,
		Put: func(path, text string) {
			providertest.WantError(t, os.WriteFile(file(path), sealer.Seal([]byte(text)), 0o600), "")
		},
		Get: func(path string) string {
			box, _ := os.ReadFile(file(path))
			text, _ := sealer.Open(box)
			return string(text)
		},
	})
}

func TestAFileOfAnotherMasterKeyIsNotOverwritten(t *testing.T) {
	dir, ref := t.TempDir(), providers.Ref{Path: "shops/acme"}
	providertest.WantError(t, providertest.Write(t, open(t, dir, seal.NewMasterKey()), ref, keytest.New()), "")
	providertest.WantError(t, providertest.Write(t, open(t, dir, seal.NewMasterKey()), ref, keytest.New()), "another master key")
}

func TestAPathCannotLeaveTheDirectory(t *testing.T) {
	store := open(t, t.TempDir(), seal.NewMasterKey())
	for _, path := range []string{"../master.key", "/etc/passwd", `a\b`, ""} {
		if _, err := store.Resolve(providers.Ref{Path: path}); err == nil {
			t.Errorf("%q was taken", path)
		}
	}
}
