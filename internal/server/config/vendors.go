package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/goccy/go-yaml/ast"

	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/internal/textfile"
	"github.com/keyrelay/keyrelay/internal/yamlfile"
	"github.com/keyrelay/keyrelay/vendors"
)

// A Vendor is an entry under "vendors". What it means depends on the profile that it extends.
type Vendor struct{ node ast.Node }

// UnmarshalYAML keeps the entry for later.
func (v *Vendor) UnmarshalYAML(node ast.Node) error {
	v.node = node
	return nil
}

// Profile returns the profile of a name.
func (c *Config) Profile(name shop.VendorName) (*vendors.Profile, error) {
	if profile := cmp.Or(c.profiles[name], vendors.Shared(string(name))); profile != nil {
		return profile, nil
	}
	return nil, fmt.Errorf(`%q is neither under "vendors" nor built in, as %s are`, name, strings.Join(vendors.Names(), ", "))
}

func (c *Config) completeVendors(lookup func(string) (string, bool)) (mistakes error) {
	c.profiles = map[shop.VendorName]*vendors.Profile{}
	for _, name := range slices.Sorted(maps.Keys(c.Vendors)) {
		entry := profileEntry{name, c.file, c.Vendors[name].node, []string{"vendors", string(name)}}
		profile, err := entry.read(lookup)
		if err := shop.CheckName("the name", name); err != nil {
			mistakes = errors.Join(mistakes, entry.mistake("", err))
		}
		c.profiles[name], mistakes = profile, errors.Join(mistakes, err)
	}
	return mistakes
}

// A profileEntry is where a profile is written: in the configuration, or in a file of its own.
type profileEntry struct {
	name shop.VendorName
	file *yamlfile.File
	node ast.Node
	path []string // to the node; empty in a file of its own
}

func (e profileEntry) mistake(entry string, err error) error {
	path := slices.Concat(e.path, strings.FieldsFunc(entry, func(r rune) bool { return r == '.' }))
	return e.file.At(fmt.Errorf("%s: %w", strings.Join(path, "."), err), path...)
}

func (e profileEntry) read(lookup func(string) (string, bool)) (*vendors.Profile, error) {
	var written struct {
		Extends         string `yaml:"extends"`
		File            string `yaml:"file"`
		vendors.Profile `yaml:",inline"`
	}
	if err := yamlfile.DecodeNode(e.file, e.node, &written); err != nil {
		return nil, err
	}
	if written.File != "" {
		if len(e.path) == 0 || written.Extends != "" || !reflect.DeepEqual(written.Profile, vendors.Profile{}) {
			return nil, e.mistake("file", errors.New("must be the only entry, and only in the configuration; the file may have extends"))
		}
		return e.readFile(written.File, lookup)
	}
	if written.Extends != "" {
		base, err := vendors.BuiltIn(written.Extends)
		if err != nil {
			return nil, e.mistake("extends", err)
		}
		// The entries are read once more, over those of the built-in profile.
		written.Profile = *base
		if err := yamlfile.DecodeNode(e.file, e.node, &written); err != nil {
			return nil, err
		}
	}
	profile := &written.Profile
	if mistake, ok := errors.AsType[*vendors.Mistake](profile.Complete(string(e.name))); ok {
		if written.Extends == "" && slices.Contains(vendors.Names(), string(e.name)) {
			mistake.Err = fmt.Errorf(`%w (to start from the built-in profile, add "extends: %s")`, mistake.Err, e.name)
		}
		return nil, e.mistake(mistake.Entry, mistake.Err)
	}
	redact.Learn(profile.Key)
	for _, secret := range profile.ManagingCredential().Secrets() {
		redact.Register(secret)
		redact.Conceal(secret) // a vendor's error may quote it with escapes
	}
	return profile, nil
}

func (e profileEntry) readFile(name string, lookup func(string) (string, bool)) (*vendors.Profile, error) {
	text, err := textfile.ReadFile(name, maxSize)
	if err != nil {
		return nil, e.mistake("file", err)
	}
	file, err := yamlfile.Parse(name, text)
	if err == nil {
		err = file.Expand(lookup)
	}
	if err != nil {
		return nil, err
	}
	return profileEntry{name: e.name, file: file, node: file.Root()}.read(lookup)
}

// completeEnvironments gives each environment its vendor's profile.
func (c *Config) completeEnvironments(lookup func(string) (string, bool)) error {
	if err := c.completeVendors(lookup); err != nil {
		return err
	}
	if c.Environments == nil {
		c.Environments = map[shop.EnvironmentName]Environment{}
	}
	for name := range vendors.Neuroon().Environments {
		if _, given := c.Environments[shop.EnvironmentName(name)]; !given {
			c.Environments[shop.EnvironmentName(name)] = Environment{}
		}
	}
	c.addHostedEnvironments()
	for name, environment := range c.Environments {
		environment.Vendor = cmp.Or(environment.Vendor, vendors.Default)
		var err error
		if environment.profile, err = c.Profile(environment.Vendor); err != nil {
			return c.Mistake(err, "environments", string(name), "vendor")
		}
		usual := environment.profile.Environments[string(name)]
		if environment.Vendor == vendors.Default {
			usual = cmp.Or(usual, vendors.Neuroon().Environments[string(name)])
		}
		// Any other name needs its url. A guess could send a self-hosted server's keys to the vendor's cloud.
		environment.URL = cmp.Or(environment.URL, usual)
		c.Environments[name] = environment
	}
	return each(c, "environments", c.Environments, (*Environment).complete)
}

// addHostedEnvironments adds each vendor's usual environments that are named VENDOR or VENDOR-…, unless that name is taken.
// Nothing is sent to one until a shop is registered there.
func (c *Config) addHostedEnvironments() {
	names := slices.Sorted(maps.Keys(c.profiles))
	for _, name := range vendors.Names() {
		names = append(names, shop.VendorName(name))
	}
	for _, vendor := range names {
		profile, _ := c.Profile(vendor)
		for name := range profile.Environments {
			if _, taken := c.Environments[shop.EnvironmentName(name)]; !taken && strings.HasPrefix(name+"-", string(vendor)+"-") {
				c.Environments[shop.EnvironmentName(name)] = Environment{Vendor: vendor, hosted: true}
			}
		}
	}
}
