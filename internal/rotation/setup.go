package rotation

import (
	"context"
	"fmt"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/vendors"
)

// A Setup is what the configuration gives an Engine. It can be replaced while the Engine runs.
type Setup struct {
	Vendor       Vendor
	Environments map[shop.EnvironmentName]Environment
	Stores       map[shop.StoreName]Store
	Issuers      map[shop.IssuerName]Issuer
	Channels     []shop.ChannelName

	CheckInterval time.Duration
	HolderTimeout time.Duration   // how long a holder that is absent is waited for
	MinInterval   time.Duration   // between scheduled rotations
	Reminders     []time.Duration // ahead of a rotation that needs a person
}

// An Environment is one of a vendor's deployments.
type Environment struct {
	Vendor  shop.VendorName
	Profile *vendors.Profile
	API     KeyAPI
	Host    string
	Hosted  bool // a built-in profile brings it, and the configuration does not name it
}

// setup is a Setup, with the part of it that the rules see.
type setup struct {
	Setup
	rules shop.Settings
}

// Reconfigure replaces the Engine's Setup. A call that is under way ends with what it began with.
func (e *Engine) Reconfigure(next Setup) {
	rules := shop.Settings{
		Vendors: map[shop.EnvironmentName]*vendors.Profile{}, VendorNames: map[shop.EnvironmentName]shop.VendorName{},
		IssuerTimeouts: map[shop.IssuerName]time.Duration{},
		Channels:       next.Channels, CheckInterval: next.CheckInterval, HolderTimeout: next.HolderTimeout, Reminders: next.Reminders,
	}
	for name, issuer := range next.Issuers {
		rules.IssuerTimeouts[name] = issuer.Timeout
	}
	for name, environment := range next.Environments {
		rules.Vendors[name], rules.VendorNames[name] = environment.Profile, environment.Vendor
		for _, secret := range environment.Profile.ManagingCredential().Secrets() {
			rules.Credentials = append(rules.Credentials, apikey.Word(secret).Fingerprint())
		}
	}
	e.current.Store(&setup{next, rules})
	e.pauses.until.Clear() // they may have been meant for another login
}

func (e *Engine) setup() *setup { return e.current.Load() }

// Channels returns the names of the channels.
func (e *Engine) Channels() []shop.ChannelName { return e.setup().Channels }

// VendorOf returns the vendor of a shop's environment.
func (e *Engine) VendorOf(s *shop.Shop) *vendors.Profile {
	return e.setup().rules.VendorOf(s.Environment)
}

// IssuesByProfile reports whether a shop's new keys come from its vendor's own API.
func (e *Engine) IssuesByProfile(s *shop.Shop) bool { return e.setup().rules.IssuesByProfile(s.Issuer) }

// ParseKey finds a key of a shop's vendor in a text, as [apikey.ParseFor] does.
func (e *Engine) ParseKey(ctx context.Context, name shop.Name, text []byte) (apikey.Key, error) {
	head, err := e.Ledger.Head(ctx, name)
	if err != nil {
		return apikey.Key{}, err
	}
	vendor := e.setup().Environments[head.Environment].Profile
	if vendor == nil {
		return apikey.Key{}, fmt.Errorf("%w, %s, so the key was NOT saved", shop.ErrNoEnvironment, head.Environment)
	}
	return apikey.ParseFor(vendor, text)
}
