package server

import (
	"context"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/keyrelay/keyrelay/internal/rotation"
	"github.com/keyrelay/keyrelay/internal/server/config"
	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/providers"
	"github.com/keyrelay/keyrelay/providers/aws"
	"github.com/keyrelay/keyrelay/providers/azure"
	"github.com/keyrelay/keyrelay/providers/doppler"
	"github.com/keyrelay/keyrelay/providers/github"
	"github.com/keyrelay/keyrelay/providers/local"
	"github.com/keyrelay/keyrelay/providers/vault"
)

// storeTypes has a line for each type of store.
var storeTypes = map[string]opener{
	"vault":   openerFor(vault.New),
	"aws":     openerFor(aws.New),
	"azure":   openerFor(azure.New),
	"doppler": openerFor(doppler.New),
	"github":  openerFor(github.New),
}

// localDir is the local store's folder in the data directory.
const localDir = "local"

type opener func(ctx context.Context, c *config.Config, name shop.StoreName) (providers.Provider, error)

func openerFor[Config any, Store providers.Provider](open func(context.Context, Config) (Store, error)) opener {
	return func(ctx context.Context, c *config.Config, name shop.StoreName) (providers.Provider, error) {
		own, err := config.DecodeStore[Config](c, name)
		if err != nil {
			return nil, err
		}
		store, err := open(ctx, own)
		if err != nil {
			return nil, c.Mistake(err, "stores", string(name))
		}
		return store, nil
	}
}

func openStores(ctx context.Context, c *config.Config, masterKey string) (map[shop.StoreName]rotation.Store, error) {
	stores := map[shop.StoreName]rotation.Store{}
	// With several nodes, each would have a local store of its own.
	if c.Database == "" {
		store, err := local.New(filepath.Join(c.DataDir, localDir), masterKey)
		if err != nil {
			return nil, err
		}
		stores[shop.LocalStore] = rotation.Store{Provider: store}
	}
	for _, name := range slices.Sorted(maps.Keys(c.Stores)) {
		open, ok := storeTypes[c.Stores[name].Type]
		if !ok {
			return nil, c.Mistake(fmt.Errorf("must be one of %s", strings.Join(slices.Sorted(maps.Keys(storeTypes)), ", ")), "stores", string(name), "type")
		}
		provider, err := open(ctx, c, name)
		if err != nil {
			return nil, err
		}
		stores[name] = rotation.Store{Provider: provider, Prefix: c.Stores[name].Prefix}
	}
	return stores, nil
}
