// Package config reads the server's configuration. Whatever can receive a key or
// run a command is defined there, and never through the API.
package config

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/goccy/go-yaml/ast"

	"github.com/keyrelay/keyrelay/internal/server/access"
	"github.com/keyrelay/keyrelay/internal/server/notify"
	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/internal/textfile"
	"github.com/keyrelay/keyrelay/internal/yamlfile"
	"github.com/keyrelay/keyrelay/providers"
	"github.com/keyrelay/keyrelay/vendors"
)

// DefaultListen is where a server listens, and a command looks, unless told otherwise.
const DefaultListen = "127.0.0.1:8750"

const maxSize = 1 << 20

// A Config is a checked configuration with its defaults filled in.
type Config struct {
	Listen         string    `yaml:"listen"`
	TLS            *TLS      `yaml:"tls"`
	InsecureHTTP   bool      `yaml:"insecure_http"`
	PublicURL      string    `yaml:"public_url"`
	TrustedProxies []Network `yaml:"trusted_proxies"`
	ShutdownDelay  Duration  `yaml:"shutdown_delay"`

	DataDir             string `yaml:"data_dir"`
	Database            string `yaml:"database"`
	DatabaseConnections int    `yaml:"database_connections"`
	Log                 Log    `yaml:"log"`

	MasterKey *WrappingKey `yaml:"master_key"`

	CheckInterval       Duration   `yaml:"check_interval"`
	MinRotationInterval Duration   `yaml:"min_rotation_interval"`
	HolderTimeout       Duration   `yaml:"holder_timeout"`
	Reminders           []Duration `yaml:"reminders"`

	Vendors      map[shop.VendorName]Vendor           `yaml:"vendors"`
	Environments map[shop.EnvironmentName]Environment `yaml:"environments"`
	Stores       map[shop.StoreName]Store             `yaml:"stores"`
	Issuers      map[shop.IssuerName]Issuer           `yaml:"issuers"`
	Channels     map[shop.ChannelName]Channel         `yaml:"channels"`

	OIDC     []access.OIDCRule `yaml:"oidc"`
	SSO      *access.SSO       `yaml:"sso"`
	Policies []string          `yaml:"policies"`

	file     *yamlfile.File
	profiles map[shop.VendorName]*vendors.Profile // of Vendors
}

// TLS names the server's certificate.
type TLS struct {
	CertFile string `yaml:"cert_file"`
	KeyFile  string `yaml:"key_file"`
}

// A WrappingKey is a key in a store, with which that store encrypts the master key.
type WrappingKey struct {
	Store shop.StoreName `yaml:"store"`
	Key   string         `yaml:"key"`
}

func (k WrappingKey) String() string { return fmt.Sprintf("the key %s of store %s", k.Key, k.Store) }

// Log says what is logged, and how.
type Log struct {
	Level  string    `yaml:"level"`
	Format LogFormat `yaml:"format"`

	level *slog.LevelVar
}

// A LogFormat is how a log's lines are written.
type LogFormat string

// The formats.
const (
	JSON LogFormat = "json"
	Text LogFormat = "text"
)

// Leveler returns the least level that is logged. Setting it changes the loggers made with it.
func (l Log) Leveler() *slog.LevelVar { return l.level }

// An Environment is one of a vendor's deployments.
type Environment struct {
	Vendor       shop.VendorName `yaml:"vendor"`
	URL          string          `yaml:"url"`
	RateLimit    int             `yaml:"rate_limit"`
	RateLimitPer LimitScope      `yaml:"rate_limit_per"`

	profile *vendors.Profile
	hosted  bool
}

// Hosted reports whether the environment comes from its vendor's profile, and not from the configuration.
func (e Environment) Hosted() bool { return e.hosted }

// Profile returns what is known of the environment's vendor.
func (e Environment) Profile() *vendors.Profile { return e.profile }

// A LimitScope is what the vendor counts its rate limit for.
type LimitScope string

// The scopes.
const (
	PerAddress LimitScope = "address"
	PerKey     LimitScope = "key"
)

// An Issuer is a URL to call or a command to run.
type Issuer struct {
	URL           string           `yaml:"url"`
	Command       []string         `yaml:"command"`
	Timeout       Duration         `yaml:"timeout"`
	SigningSecret providers.Secret `yaml:"signing_secret"`
}

// A Channel is where people are told.
type Channel struct {
	Type          notify.Format    `yaml:"type"`
	URL           string           `yaml:"url"`
	SigningSecret providers.Secret `yaml:"signing_secret"`
}

// A Store is an entry whose type decides what else it may have. See [DecodeStore].
type Store struct {
	StoreHeader
	node   ast.Node
	digest [sha256.Size]byte // of the entry and its ca_file
}

// Same reports whether two entries would open the same store.
func (s Store) Same(other Store) bool { return s.digest == other.digest }

// StoreHeader is what all stores have.
type StoreHeader struct {
	Type   string `yaml:"type"`
	Prefix string `yaml:"prefix"`
}

// UnmarshalYAML keeps the entry for later.
func (s *Store) UnmarshalYAML(node ast.Node) error {
	s.node = node
	return nil
}

// DecodeStore returns a store's entries as its type's own configuration.
func DecodeStore[T any](c *Config, name shop.StoreName) (T, error) {
	var entry struct {
		StoreHeader `yaml:",inline"`
		Own         T `yaml:",inline"`
	}
	err := yamlfile.DecodeNode(c.file, c.Stores[name].node, &entry)
	return entry.Own, err
}

// Load reads the named file. With no name, it returns the defaults.
func Load(name string) (*Config, error) {
	if name == "" {
		return Parse("the default configuration", nil, os.LookupEnv)
	}
	data, err := textfile.ReadFile(name, maxSize)
	if err != nil {
		return nil, err
	}
	return Parse(name, data, os.LookupEnv)
}

// LoadVendors reads only the vendors and environments of the named file, so that it needs none of
// the variables that the rest of it does.
func LoadVendors(name string) (*Config, error) {
	c, err := loadAsWritten(name)
	if err != nil {
		return nil, err
	}
	return c, c.completeEnvironments(asWritten)
}

// LoadStorage reads only where the data is, so that a backup needs no store's or vendor's credential.
func LoadStorage(name string) (*Config, error) {
	c, err := loadAsWritten(name)
	if name == "" || err != nil || strings.Contains(c.DataDir+c.Database, "${") {
		return Load(name) // which has the defaults, and names a variable that is missing
	}
	c.Log = Log{}
	return c, errors.Join(c.completeStorage(), c.completeLog())
}

func loadAsWritten(name string) (*Config, error) {
	data, err := textfile.ReadFile(name, maxSize)
	if err != nil {
		return nil, err
	}
	return decode(name, data, asWritten)
}

// asWritten looks up a variable, and leaves one that is not set as it was written.
func asWritten(variable string) (string, bool) {
	return cmp.Or(os.Getenv(variable), "${"+variable+"}"), true
}

// Parse reads a configuration, and looks up each ${NAME} in it.
func Parse(name string, data []byte, lookup func(string) (string, bool)) (*Config, error) {
	c, err := decode(name, data, lookup)
	if err != nil {
		return nil, err
	}
	return c, c.complete(lookup)
}

func decode(name string, data []byte, lookup func(string) (string, bool)) (*Config, error) {
	file, err := yamlfile.Parse(name, data)
	if err != nil {
		return nil, err
	}
	if err := file.Expand(lookup); err != nil {
		return nil, err
	}
	c := &Config{file: file}
	return c, yamlfile.Decode(file, c)
}

// NeedsRestart lists the entries that differ in next, and that a running server cannot change.
func (c *Config) NeedsRestart(next *Config) (entries []string) {
	for entry, same := range map[string]bool{
		"listen": c.Listen == next.Listen, "tls": *cmp.Or(c.TLS, &TLS{}) == *cmp.Or(next.TLS, &TLS{}), "public_url": c.PublicURL == next.PublicURL,
		"data_dir": c.DataDir == next.DataDir, "database": c.Database == next.Database, "database_connections": c.DatabaseConnections == next.DatabaseConnections,
		"log.format": c.Log.Format == next.Log.Format,
		"master_key": *cmp.Or(c.MasterKey, &WrappingKey{}) == *cmp.Or(next.MasterKey, &WrappingKey{}),
	} {
		if !same {
			entries = append(entries, entry)
		}
	}
	slices.Sort(entries)
	return entries
}

// Mistake returns err with the line and the name of an entry.
func (c *Config) Mistake(err error, path ...string) error {
	return c.file.At(fmt.Errorf("%s: %w", strings.Join(path, "."), err), path...)
}

// DefaultDataDir returns Keyrelay's folder in the user's state directory.
func DefaultDataDir() (string, error) {
	base, err := os.Getenv("XDG_STATE_HOME"), error(nil)
	switch {
	case filepath.IsAbs(base):
	case runtime.GOOS == "windows":
		base, err = os.UserCacheDir() // the local, not the roaming, AppData
	case runtime.GOOS == "darwin":
		base, err = os.UserConfigDir()
	default:
		base, err = os.UserHomeDir()
		base = filepath.Join(base, ".local", "state")
	}
	return filepath.Join(base, "keyrelay"), err
}
