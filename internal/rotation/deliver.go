package rotation

import (
	"context"
	"errors"

	"github.com/keyrelay/keyrelay/internal/redact"
)

// AwaitedBy returns the receipt that waits for a delivery, or nil if the delivery
// has been overtaken.
func (s *Shop) AwaitedBy(d Delivery) *Receipt {
	if r := s.receipt(d.Consumer); r != nil && r.State == ConsumerNotified && r.Delivery == d.ID && s.HasUsableKey() && s.Consumer(d.Consumer) != nil {
		return r
	}
	return nil
}

// Deliver makes one attempt at a delivery to a consumer, through send, and
// records the result. An error means that it should be tried again.
func (e *Engine) Deliver(ctx context.Context, d Delivery, send func(Webhook) error) error {
	s, err := e.Ledger.Shop(ctx, d.Event.Shop)
	if errors.Is(err, ErrNoShop) || err == nil && s.AwaitedBy(d) == nil {
		return nil
	} else if err != nil {
		return err
	}
	webhook, err := e.openWebhook(s.Consumer(d.Consumer))
	if err != nil {
		return err
	}
	sendErr := send(webhook)
	_, err = e.update(ctx, s.Name, func(s *Shop) error {
		switch receipt := s.AwaitedBy(d); {
		case receipt == nil:
		case sendErr == nil:
			receipt.Problem = ""
			s.confirm(s.Consumer(d.Consumer), d.Event.Generation)
		default:
			receipt.Problem = redact.Line(sendErr.Error())
		}
		return nil
	})
	return errors.Join(sendErr, err)
}
