package cli

import (
	"context"
	"fmt"
	"io"
	"maps"
	"reflect"
	"slices"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/vendors"
)

// recogniser knows the keys of the built-in profiles and, if there is a server, those of its vendors. If
// that cannot be asked, it returns what it has with the error.
func recogniser(ctx context.Context, server *client.Client) (*redact.Recogniser, error) {
	builtIn := redact.NewRecogniser(vendors.BuiltInFormats()...)
	if server == nil {
		return builtIn, nil
	}
	asking, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	profiles, err := otherVendors(asking, server)
	if err != nil {
		return builtIn, err
	}
	keys, live, used := redact.NewRecogniser(), map[apikey.Fingerprint]bool{}, map[string]bool{}
	// Neuroon's keys need no list of shops, which can be long.
	isOther := func(p *vendors.Profile) bool { return !reflect.DeepEqual(p.Key, vendors.Neuroon().Key) }
	if slices.ContainsFunc(slices.Collect(maps.Values(profiles)), isOther) {
		for shop, err := range server.Shops(ctx) {
			if err != nil {
				return builtIn, err
			}
			live[shop.Fingerprint], used[shop.Environment] = true, true
			for _, earlier := range shop.EarlierKeys {
				live[earlier.Fingerprint] = true
			}
			for _, orphan := range shop.OrphanedKeys {
				live[orphan.Fingerprint] = true
			}
		}
	}
	for _, format := range vendors.BuiltInFormats() {
		if len(format.Prefix) > 0 {
			keys.AddFormat(format)
		}
	}
	for environment, profile := range profiles {
		if used[environment] || len(profile.Key.Prefix) > 0 {
			keys.AddFormat(profile.Key)
		}
	}
	keys.FindLive(func(key []byte) bool { return live[apikey.Word(string(key)).Fingerprint()] })
	return keys, nil
}

// noteDoubt is for a command that has passed over what could be a key with no prefix.
func noteDoubt(w io.Writer, what string) {
	fmt.Fprintf(w, "keyrelay: some words could be keys that have no prefix, or just hashes, and were not %s. "+
		"Only a server can tell: set KEYRELAY_ADDR, and KEYRELAY_TOKEN to an operator's or auditor's token.\n", what)
}
