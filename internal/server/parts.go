package server

import (
	"cmp"
	"io"
	"log/slog"
	"time"

	"github.com/keyrelay/keyrelay/internal/config"
	"github.com/keyrelay/keyrelay/internal/issuer"
	"github.com/keyrelay/keyrelay/internal/neuroon"
	"github.com/keyrelay/keyrelay/internal/notify"
	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/internal/rotation"
)

// NewLogger returns a logger whose every record passes the scrubber.
func NewLogger(w io.Writer, c config.Log) *slog.Logger {
	options := &slog.HandlerOptions{Level: c.Leveler()}
	if c.Format == "text" {
		return slog.New(slog.NewTextHandler(redact.Writer(w), options))
	}
	return slog.New(slog.NewJSONHandler(redact.Writer(w), options))
}

func prober(c *config.Config) *neuroon.Prober {
	environments := map[string]neuroon.Environment{}
	for name, e := range c.Environments {
		environments[name] = neuroon.Environment{URL: e.URL, RateLimit: e.RateLimit, PerKey: e.RateLimitPer == "key"}
	}
	return neuroon.New(environments)
}

func vendorURLs(c *config.Config) map[string]string {
	urls := map[string]string{}
	for name, e := range c.Environments {
		urls[name] = e.URL
	}
	return urls
}

func issuers(c *config.Config, secrets *secrets) (issuers map[string]rotation.Issuer, signingSecrets map[string]string) {
	issuers = map[string]rotation.Issuer{}
	signingSecrets = map[string]string{}
	for name, i := range c.Issuers {
		if i.URL == "" {
			issuers[name] = issuer.Command(i.Command, time.Duration(i.Timeout))
			continue
		}
		signingSecrets[name] = cmp.Or(string(i.SigningSecret), secrets.signing("issuer "+name))
		issuers[name] = issuer.HTTP(i.URL, signingSecrets[name], time.Duration(i.Timeout))
	}
	return issuers, signingSecrets
}

func channels(c *config.Config, secrets *secrets) map[string]notify.Target {
	targets := map[string]notify.Target{}
	for name, channel := range c.Channels {
		target := notify.Target{Format: channel.Type, Webhook: rotation.Webhook{URL: channel.URL}}
		if channel.Type == notify.Webhook {
			target.Secret = cmp.Or(string(channel.SigningSecret), secrets.signing("channel "+name))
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
