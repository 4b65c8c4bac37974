package providertest

import (
	"strings"
	"testing"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/providers"
)

// Write resolves ref, reads it and replaces it with key, and returns the first error.
func Write(t *testing.T, provider providers.Provider, ref providers.Ref, key apikey.Key) error {
	place, err := provider.Resolve(ref)
	if err != nil {
		return err
	}
	snapshot, err := provider.Read(t.Context(), place.Ref)
	if err != nil {
		return err
	}
	return snapshot.Replace(t.Context(), key, "rotation")
}

// WantError fails the test unless err says want, or is nil when want is "".
func WantError(t *testing.T, err error, want string) {
	t.Helper()
	if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
		t.Errorf("got error %v, want %q", err, want)
	}
}
