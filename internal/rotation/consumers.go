package rotation

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/internal/seal"
)

// Limits for one shop.
const (
	MaxConsumers = 100
	MaxInstances = 1000
)

// A Consumer is a program that uses a shop's key.
type Consumer struct {
	Name      ConsumerName `json:"name"`
	ReadsFrom StoreName    `json:"reads_from,omitempty"` // a store, FromKeyrelay, or "" for all locations

	// Owner is the one principal, besides admins, that may act as this consumer.
	Owner Principal `json:"owner"`
	// OwnerUntil is when the last token that an OIDC owner was seen with expires.
	OwnerUntil time.Time `json:"owner_until,omitzero"`
	// Token is an owner's stored token, as the ledger found it when it loaded the shop.
	Token TokenLife `json:"-"`

	// A URL can be a credential, so it is sealed with its signing secret, and
	// WebhookURL is a masked copy to show.
	Webhook    seal.Box `json:"webhook,omitempty"`
	WebhookURL string   `json:"webhook_url,omitempty"`

	HasInstances bool       `json:"has_instances,omitempty"`
	Generation   Generation `json:"generation,omitempty"` // the last that it confirmed
	DelayMS      int64      `json:"delay_ms,omitempty"`   // from receiving that key to its confirmation

	// These outlast its instances.
	Left    bool      `json:"left,omitempty"`    // the last one said that it was stopping
	SeenAt  time.Time `json:"seen_at,omitzero"`  // the last heartbeat of one that has dropped out
	Problem string    `json:"problem,omitempty"` // from an acknowledgement with no instance to keep it
}

// A TokenLife says how long a stored token works. The zero value says for ever.
type TokenLife struct {
	Revoked   bool
	ExpiresAt time.Time
}

func (t TokenLife) endsBy(at time.Time) bool {
	return t.Revoked || !t.ExpiresAt.IsZero() && !t.ExpiresAt.After(at)
}

// A Caller is who acts on a consumer.
type Caller struct {
	Name      Principal
	ExpiresAt time.Time // of the token that it came with
	Admin     bool      // may act on the consumers of others
	Webhooks  bool      // may set a webhook, and so remove one
}

// A Webhook is where a consumer is told, and the secret that signs the message.
type Webhook struct{ URL, Secret string }

// PutConsumer registers a consumer, or changes it. The signing secret is returned
// only when a new one is made, which is when the URL is new.
func (e *Engine) PutConsumer(ctx context.Context, shop Name, by Caller, name ConsumerName, webhookURL string, readsFrom StoreName) (s *Shop, secret string, err error) {
	if err := CheckName("name", name); err != nil {
		return nil, "", err
	}
	s, err = e.update(ctx, shop, func(s *Shop) error {
		if readsFrom != "" && readsFrom != FromKeyrelay && !slices.ContainsFunc(s.Locations, func(l *Location) bool { return l.Store == readsFrom }) {
			return BadField("reads_from", "must be %q or the store of one of the shop's locations", FromKeyrelay)
		}
		if s.Consumer(name) == nil {
			if len(s.Consumers) >= MaxConsumers {
				return fmt.Errorf("%w: a shop has at most %d consumers", ErrTooMany, MaxConsumers)
			}
			s.Consumers = append(s.Consumers, &Consumer{Name: name, Owner: by.Name})
		}
		c, err := s.consumerOf(by, name)
		if err != nil {
			return err
		}
		c.ReadsFrom = readsFrom
		if !by.Webhooks {
			return nil // a webhook that an admin has added stays
		}
		if secret, err = e.setWebhook(c, webhookURL); err != nil {
			return err
		}
		if receipt := s.receipt(name); receipt != nil && receipt.State == ConsumerNotified {
			*receipt = Receipt{Name: name, State: ConsumerWaiting} // tell it now, and not after the back-off
		}
		return nil
	})
	return s, secret, err
}

func (e *Engine) setWebhook(c *Consumer, url string) (newSecret string, err error) {
	old, err := e.openWebhook(c)
	if err != nil || old.URL == url {
		return "", err
	}
	c.Webhook, c.WebhookURL = nil, redact.URL(url)
	if url == "" {
		return "", nil
	}
	random := make([]byte, 32)
	rand.Read(random)
	newSecret = "whsec_" + base64.StdEncoding.EncodeToString(random)
	c.Webhook = e.Sealer.Seal([]byte(newSecret + " " + url))
	return newSecret, nil
}

func (e *Engine) openWebhook(c *Consumer) (Webhook, error) {
	if c.Webhook == nil {
		return Webhook{}, nil
	}
	text, err := e.Sealer.Open(c.Webhook)
	secret, url, _ := strings.Cut(string(text), " ")
	return Webhook{url, secret}, err
}

// DeleteConsumer removes a consumer. A rotation that waited for it goes on.
func (e *Engine) DeleteConsumer(ctx context.Context, shop Name, by Caller, name ConsumerName) error {
	_, err := e.update(ctx, shop, func(s *Shop) error {
		if _, err := s.consumerOf(by, name); err != nil {
			return err
		}
		s.Consumers = slices.DeleteFunc(s.Consumers, func(c *Consumer) bool { return c.Name == name })
		s.Instances = slices.DeleteFunc(s.Instances, func(i *Instance) bool { return i.Consumer == name })
		return nil
	})
	return err
}

// Consumer returns nil if there is none of that name.
func (s *Shop) Consumer(name ConsumerName) *Consumer {
	return find(s.Consumers, func(c *Consumer) bool { return c.Name == name })
}

// consumerOf returns a consumer that a caller may act on. If its owner has lapsed, the
// caller takes it over, unless that is an admin, who has no need to.
func (s *Shop) consumerOf(by Caller, name ConsumerName) (*Consumer, error) {
	c := s.Consumer(name)
	switch {
	case c == nil:
		return nil, ErrNoConsumer
	case c.Owner == by.Name || !by.Admin && s.ownerLapsed(c):
		c.passTo(by)
	case !by.Admin:
		return nil, ErrNotOwner
	}
	return c, nil
}

func (c *Consumer) passTo(by Caller) {
	if c.Owner != by.Name {
		c.Owner, c.OwnerUntil, c.Token = by.Name, never, TokenLife{}
	}
	if !by.Name.HasStoredToken() {
		c.OwnerUntil = later(c.OwnerUntil, by.ExpiresAt.UTC())
	}
}

// ownerLapsed reports whether a consumer's owner can no longer be acting as it.
func (s *Shop) ownerLapsed(c *Consumer) bool {
	if c.Owner == BuiltInAdmin || c.Owner.HasStoredToken() {
		return c.Token.endsBy(s.now)
	}
	// A running instance renews its OIDC token, and its heartbeats do not record that.
	return !c.OwnerUntil.After(s.now) && len(s.instancesOf(c.Name, s.now)) == 0
}
