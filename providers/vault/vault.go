// Package vault keeps keys in HashiCorp Vault's KV engine, version 2. Every
// write carries the version that was read as its check-and-set.
package vault

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/hashicorp/vault/api"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/providers"
)

// Config describes one Vault mount. What is left out comes from Vault's own
// environment variables.
type Config struct {
	Address   string `yaml:"address"`
	Mount     string `yaml:"mount"` // "secret" by default
	Namespace string `yaml:"namespace"`
	CAFile    string `yaml:"ca_file"`

	// At most one way to log in.
	Token      providers.Secret `yaml:"token"`
	TokenFile  string           `yaml:"token_file"`
	AppRole    *AppRole         `yaml:"approle"`
	Kubernetes *Kubernetes      `yaml:"kubernetes"`
}

// A Store is one KV mount.
type Store struct {
	client       *api.Client
	session      *session
	mount        string
	mountChecked atomic.Bool
}

// New returns a Store without waiting for Vault. It keeps its token alive until
// ctx ends.
func New(ctx context.Context, config Config) (*Store, error) {
	client, err := newClient(config)
	if err != nil {
		return nil, err
	}
	session, err := newSession(client, config)
	if err != nil {
		return nil, err
	}
	go session.keepAlive(ctx)
	return &Store{client: client, session: session, mount: cmp.Or(strings.Trim(config.Mount, "/"), "secret")}, nil
}

func newClient(config Config) (*api.Client, error) {
	options := api.DefaultConfig()
	if options.Error != nil {
		return nil, options.Error
	}
	options.MaxRetries = 0 // a repeated write would clash with its own first try
	if config.Address != "" {
		if err := providers.CheckURL("address", config.Address); err != nil {
			return nil, err
		}
		options.Address = config.Address
		options.AgentAddress = ""
	}
	if config.CAFile != "" {
		if err := options.ConfigureTLS(&api.TLSConfig{CACert: config.CAFile}); err != nil {
			return nil, fmt.Errorf("ca_file: %w", err)
		}
	}
	client, err := api.NewClient(options)
	if err == nil && config.Namespace != "" {
		client.SetNamespace(config.Namespace)
	}
	return client, err
}

// Resolve implements [providers.Provider].
func (s *Store) Resolve(ref providers.Ref) (providers.Place, error) {
	ref.Path = strings.Trim(ref.Path, "/")
	ref.Field = cmp.Or(ref.Field, "api_key")
	for _, mistake := range []string{"data/", s.mount + "/data/"} {
		if meant, ok := strings.CutPrefix(ref.Path, mistake); ok {
			return providers.Place{}, fmt.Errorf("%q belongs to Vault's API and not to the path; write %q", mistake, meant)
		}
	}
	backend := strings.Join([]string{strings.TrimSuffix(s.client.Address(), "/"), strings.Trim(s.client.Namespace(), "/"), s.mount}, " ")
	return providers.Place{Ref: ref, Backend: backend, Name: ref.Path, Shareable: true}, providers.CheckSegments(ref.Path)
}

// Read implements [providers.Provider].
func (s *Store) Read(ctx context.Context, ref providers.Ref) (providers.Snapshot, error) {
	text, version, err := s.get(ctx, ref, 0)
	if err != nil {
		return providers.Snapshot{}, err
	}
	snapshot := providers.Snapshot{Value: providers.Inspect(text, ref.Field)}
	if version > 0 {
		snapshot.Version = providers.Version(strconv.Itoa(version))
	}
	snapshot.Replace = func(ctx context.Context, key apikey.Key, _ string) error {
		body := fmt.Appendf(nil, `{"data":%s,"options":{"cas":%d}}`, providers.Merge(text, ref.Field, key), version)
		err := s.session.do(ctx, func() error {
			_, err := s.client.Logical().WriteBytesWithContext(ctx, s.dataPath(ref), body)
			return err
		})
		return s.explain(err, ref, writeCapability(version))
	}
	return snapshot, nil
}

// ReadVersion implements [providers.Provider].
func (s *Store) ReadVersion(ctx context.Context, ref providers.Ref, version providers.Version) (providers.Value, error) {
	number, err := strconv.Atoi(string(version))
	if err != nil {
		return providers.Value{}, providers.ErrNoVersion
	}
	text, _, err := s.get(ctx, ref, number)
	if err == nil && text == "" {
		err = providers.ErrNoVersion
	}
	return providers.Inspect(text, ref.Field), err
}

// Preflight implements [providers.Provider] by asking what the token may do.
func (s *Store) Preflight(ctx context.Context, ref providers.Ref) ([]string, error) {
	_, version, err := s.get(ctx, ref, 0)
	if err != nil {
		return nil, err
	}
	var granted []string
	err = s.session.do(ctx, func() (err error) {
		granted, err = s.client.Sys().CapabilitiesSelfWithContext(ctx, s.dataPath(ref))
		return err
	})
	if err != nil {
		return []string{providers.NotProven("sys/capabilities-self did not answer; Vault's default policy allows it")}, nil
	}
	if needed := writeCapability(version); !slices.Contains(granted, needed) && !slices.Contains(granted, "root") {
		return nil, s.denied(ref, needed)
	}
	return nil, nil
}

// get returns a version of a secret as JSON; version 0 is the latest. One that
// is deleted or destroyed has no text, but its number is the next check-and-set.
func (s *Store) get(ctx context.Context, ref providers.Ref, version int) (string, int, error) {
	var secret *api.KVSecret
	err := s.session.do(ctx, func() (err error) {
		if kv := s.client.KVv2(s.mount); version == 0 {
			secret, err = kv.Get(ctx, ref.Path)
		} else {
			secret, err = kv.GetVersion(ctx, ref.Path, version)
		}
		return err
	})
	switch {
	case errors.Is(err, api.ErrSecretNotFound):
		return "", 0, s.checkMount(ctx)
	case err != nil:
		return "", 0, s.explain(err, ref, "read")
	case secret.VersionMetadata == nil || secret.VersionMetadata.Version == 0:
		return "", 0, s.notVersioned()
	case secret.Data == nil:
		return "", secret.VersionMetadata.Version, nil
	}
	text, err := json.Marshal(secret.Data)
	return string(text), secret.VersionMetadata.Version, err
}

// checkMount tells a missing secret from a wrong mount. KV version 1 would take
// our write without complaint, and file the key where nobody looks.
func (s *Store) checkMount(ctx context.Context) error {
	if s.mountChecked.Load() {
		return nil
	}
	reply, err := s.client.Logical().ReadWithContext(ctx, "sys/internal/ui/mounts/"+s.mount)
	if status(err) == 403 {
		return s.noMount()
	} else if err != nil || reply == nil {
		return s.explain(err, providers.Ref{}, "read")
	}
	options, _ := reply.Data["options"].(map[string]any)
	if actual, _ := reply.Data["path"].(string); actual != "" && strings.Trim(actual, "/") != s.mount {
		return fmt.Errorf(`the engine is mounted at %q, not %q; correct "mount" and move the rest into the path`, strings.Trim(actual, "/"), s.mount)
	} else if options["version"] != "2" {
		return s.notVersioned()
	}
	s.mountChecked.Store(true)
	return nil
}

func (s *Store) dataPath(ref providers.Ref) string { return s.mount + "/data/" + ref.Path }

func writeCapability(version int) string {
	if version == 0 {
		return "create"
	}
	return "update"
}
