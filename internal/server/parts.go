package server

import (
	"cmp"
	"io"
	"log/slog"
	"maps"
	"net/url"
	"reflect"
	"slices"
	"time"

	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/probe"
	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/internal/rotation"
	"github.com/keyrelay/keyrelay/internal/server/access"
	"github.com/keyrelay/keyrelay/internal/server/api"
	"github.com/keyrelay/keyrelay/internal/server/config"
	"github.com/keyrelay/keyrelay/internal/server/issuer"
	"github.com/keyrelay/keyrelay/internal/server/notify"
	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/vendors"
)

// NewLogger returns a logger whose every record passes the scrubber.
func NewLogger(w io.Writer, c config.Log) *slog.Logger {
	options := &slog.HandlerOptions{Level: c.Leveler()}
	if c.Format == config.Text {
		return slog.New(slog.NewTextHandler(redact.Writer(w), options))
	}
	return slog.New(slog.NewJSONHandler(redact.Writer(w), options))
}

// parts are all that is made from the configuration and that a reload replaces.
type parts struct {
	config *config.Config
	api.Destinations
	rules  *access.Rules
	stores openStores
	setup  rotation.Setup
}

// makeParts takes over from old whatever has state worth keeping and has not changed.
func (s *Server) makeParts(c *config.Config, old *parts) (_ *parts, err error) {
	p := &parts{config: c}
	if p.rules, err = access.NewRules(c.Policies, c.OIDC, c.SSO); err != nil {
		return nil, err
	}
	if p.stores, err = old.stores.reopen(s.life, c); err != nil {
		return nil, err
	}
	p.Environments, p.Channels = environments(c), channels(c, s.secrets)
	p.setup = rotation.Setup{
		Vendor: old.setup.Vendor, Stores: p.stores.forEngine(), Channels: slices.Sorted(maps.Keys(p.Channels)),
		CheckInterval: time.Duration(c.CheckInterval), MinInterval: time.Duration(c.MinRotationInterval), Reminders: reminders(c),
		HolderTimeout: time.Duration(c.HolderTimeout),
	}
	p.setup.Environments = engineEnvironments(c)
	p.setup.Issuers, p.IssuerSecrets = issuers(c, s.secrets)
	// A prober remembers how much of each rate limit is spent.
	if old.config == nil || !reflect.DeepEqual(old.config.Environments, c.Environments) {
		p.setup.Vendor = s.meter.Watch(prober(c))
	}
	return p, nil
}

func prober(c *config.Config) *probe.Prober {
	environments := map[shop.EnvironmentName]probe.Environment{}
	for name, e := range c.Environments {
		environments[name] = probe.Environment{Vendor: e.Profile(), URL: e.URL, RateLimit: e.RateLimit, PerKey: e.RateLimitPer == config.PerKey}
	}
	return probe.New(environments)
}

func engineEnvironments(c *config.Config) map[shop.EnvironmentName]rotation.Environment {
	all := map[shop.EnvironmentName]rotation.Environment{}
	for name, e := range c.Environments {
		address, _ := url.Parse(e.URL) // the configuration has been checked
		all[name] = rotation.Environment{
			Vendor: e.Vendor, Profile: e.Profile(), API: issuer.NewVendor(e.Profile(), e.URL), Host: address.Host, Hosted: e.Hosted(),
		}
	}
	return all
}

// environments leaves out Neuroon's built-in profile, which every client has.
func environments(c *config.Config) map[shop.EnvironmentName]client.Environment {
	views := map[shop.EnvironmentName]client.Environment{}
	for name, e := range c.Environments {
		view := client.Environment{Name: string(name), Vendor: string(e.Vendor), APIURL: e.URL, Hosted: e.Hosted()}
		if e.Profile() != vendors.Neuroon() {
			view.Profile = e.Profile()
		}
		views[name] = view
	}
	return views
}

func issuers(c *config.Config, secrets *secrets) (issuers map[shop.IssuerName]rotation.Issuer, signingSecrets map[shop.IssuerName]string) {
	issuers = map[shop.IssuerName]rotation.Issuer{}
	signingSecrets = map[shop.IssuerName]string{}
	for name, i := range c.Issuers {
		if i.URL == "" {
			issuers[name] = issuer.Command(i.Command, time.Duration(i.Timeout))
			continue
		}
		signingSecrets[name] = cmp.Or(string(i.SigningSecret), secrets.signing("issuer "+string(name)))
		issuers[name] = issuer.HTTP(i.URL, signingSecrets[name], time.Duration(i.Timeout))
	}
	return issuers, signingSecrets
}

func channels(c *config.Config, secrets *secrets) map[shop.ChannelName]notify.Target {
	targets := map[shop.ChannelName]notify.Target{}
	for name, channel := range c.Channels {
		target := notify.Target{Format: channel.Type, Webhook: shop.Webhook{URL: channel.URL}}
		if channel.Type == notify.Webhook {
			target.Secret = cmp.Or(string(channel.SigningSecret), secrets.signing("channel "+string(name)))
		}
		targets[name] = target
	}
	return targets
}

func reminders(c *config.Config) (ahead []time.Duration) {
	for _, d := range c.Reminders {
		ahead = append(ahead, time.Duration(d))
	}
	return ahead
}
