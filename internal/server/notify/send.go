// Package notify sends events: signed webhooks, as Standard Webhooks describes
// them, and Slack messages.
package notify

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/outbound"
	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/internal/version"
)

// Timeout bounds one attempt at a delivery.
const Timeout = 10 * time.Second

// A Format is what a receiver expects.
type Format string

// The formats.
const (
	Webhook Format = "webhook"
	Slack   Format = "slack"
)

// A Target is a receiver of events.
type Target struct {
	Format Format
	shop.Webhook
}

// A Sender delivers events.
type Sender struct {
	Guard
	console string
	client  *http.Client
}

// NewSender returns a Sender that dials only what guard allows. If console, the
// server's address for people, is given, messages link to it.
func NewSender(guard Guard, console string) *Sender {
	client := outbound.Client(guard.transport())
	client.Timeout = Timeout
	return &Sender{Guard: guard, console: console, client: client}
}

// Send makes one attempt. Its error does not quote the URL, which may be a credential.
func (s *Sender) Send(ctx context.Context, to Target, d shop.Delivery) error {
	body, err := s.encode(to.Format, d)
	if err != nil {
		return err
	}
	request, err := NewRequest(ctx, to.URL, d.ID, to.Secret, body)
	if err != nil {
		return err
	}
	response, err := s.client.Do(request)
	if err != nil {
		return errors.Unwrap(err)
	}
	defer response.Body.Close()
	_, _ = io.CopyN(io.Discard, response.Body, 4<<10) // so that the connection can be used again
	switch response.StatusCode / 100 {
	case 2:
		return nil
	case 3:
		return fmt.Errorf("the receiver answered %d, and redirects are not followed", response.StatusCode)
	}
	return fmt.Errorf("the receiver answered %d", response.StatusCode)
}

// NewRequest returns a POST of JSON, signed with secret if there is one.
func NewRequest(ctx context.Context, url string, id shop.DeliveryID, secret string, body []byte) (*http.Request, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(body))
	if err != nil {
		return nil, errors.New("the URL is not valid")
	}
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set("User-Agent", version.UserAgent)
	if secret == "" {
		return request, nil
	}
	signer, err := standardwebhooks.NewWebhook(secret)
	if err != nil {
		return nil, err
	}
	now := time.Now()
	signature, err := signer.Sign(string(id), now, body)
	request.Header.Set(standardwebhooks.HeaderWebhookID, string(id))
	request.Header.Set(standardwebhooks.HeaderWebhookTimestamp, strconv.FormatInt(now.Unix(), 10))
	request.Header.Set(standardwebhooks.HeaderWebhookSignature, signature)
	return request, err
}

// A Payload is the body of a webhook.
type Payload struct {
	Type      shop.EventType `json:"type"`
	Timestamp time.Time      `json:"timestamp"`
	Data      struct {
		Shop        shop.Name          `json:"shop"`
		Rotation    shop.RotationID    `json:"rotation"`
		Generation  shop.Generation    `json:"generation"`
		Fingerprint apikey.Fingerprint `json:"fingerprint"`
		Message     string             `json:"message"`
		URL         string             `json:"url,omitempty"`
	} `json:"data"`
}

// slackEscaper keeps text from becoming a link or a mention.
var slackEscaper = strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;")

func (s *Sender) encode(format Format, d shop.Delivery) ([]byte, error) {
	e, link := d.Event, ""
	if s.console != "" && d.Channel != "" {
		link = s.console + "/shops/" + url.PathEscape(string(e.Shop)) + "/rotate"
	}
	if format == Slack {
		text := slackEscaper.Replace(strings.TrimSpace(fmt.Sprintf("%s (%s): %s %s", e.Shop, e.Type, e.Message, link)))
		return json.Marshal(struct {
			Text     string `json:"text"`
			Markdown bool   `json:"mrkdwn"`
		}{Text: text})
	}
	p := Payload{Type: e.Type, Timestamp: e.At}
	p.Data.Shop = e.Shop
	p.Data.Rotation = e.Rotation
	p.Data.Generation = e.Generation
	p.Data.Fingerprint = e.Fingerprint
	p.Data.Message, p.Data.URL = e.Message, link
	return json.Marshal(p)
}
