package shop

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/keyrelay/keyrelay/internal/redact"
)

// webhookWait is how long a rotation waits for a webhook. The queue keeps a delivery
// for a little longer than that, so a new one is queued each time that it has passed.
const webhookWait = 3 * 24 * time.Hour

// A ConsumerState is how far a consumer is with a rotation's key.
type ConsumerState string

// The states of a receipt.
const (
	ConsumerWaiting   ConsumerState = "waiting"
	ConsumerNotified  ConsumerState = "notified" // its webhook is queued or being retried
	ConsumerConfirmed ConsumerState = "confirmed"
	ConsumerGone      ConsumerState = "gone" // it had instances, and none is left
)

// A Receipt is one consumer's part in a rotation.
type Receipt struct {
	Name       ConsumerName  `json:"name"`
	State      ConsumerState `json:"state"`
	Generation Generation    `json:"generation,omitempty"`
	DelayMS    int64         `json:"delay_ms,omitempty"`
	Instances  []Instance    `json:"instances,omitempty"`
	FileOnly   bool          `json:"file_only,omitempty"` // its program may not have read the key
	Trouble    Trouble       `json:"trouble,omitzero"`
	Expiry     string        `json:"expiry,omitempty"` // a warning that its token is running out

	// These are about its webhook.
	Delivery DeliveryID `json:"delivery,omitempty"`
	ToldAt   time.Time  `json:"told_at,omitzero"`
	Problem  string     `json:"problem,omitempty"`
	Overdue  bool       `json:"overdue,omitempty"` // it is no longer waited for
}

// Lags reports whether the consumer is there, and has yet to confirm the key.
func (r *Receipt) Lags() bool { return r.State == ConsumerWaiting || r.State == ConsumerNotified }

// holdsUp reports whether the rotation waits for the consumer.
func (r *Receipt) holdsUp() bool { return r.Lags() && !r.Overdue }

// stopped reports whether the consumer is known not to be running.
func (r *Receipt) stopped() bool { return r.State == ConsumerGone && r.Trouble.Kind == "" }

// Standing returns how far a consumer is with the shop's current key, also after
// that key's rotation has ended.
func (s *Shop) Standing(c *Consumer, now time.Time) *Receipt {
	standing := &Receipt{
		Name: c.Name, State: ConsumerWaiting, Generation: c.Generation, DelayMS: c.DelayMS,
		Instances: s.instancesOf(c.Name, now), Expiry: s.expiryOf(c, now), FileOnly: c.FileOnly > 0 && c.FileOnly == s.Key.Generation,
	}
	lagging := c.Problem != "" || slices.ContainsFunc(standing.Instances, func(i Instance) bool {
		return i.Generation != s.Key.Generation || i.Problem != ""
	})
	if len(standing.Instances) > 0 && !lagging {
		standing.Generation = s.Key.Generation
	}
	switch told := s.receipt(c.Name); {
	case c.Webhook == nil && c.HasInstances && len(standing.Instances) == 0:
		standing.State = ConsumerGone
	case standing.Generation == s.Key.Generation && standing.Generation > 0 && !lagging:
		standing.State = ConsumerConfirmed
	case told != nil && told.State == ConsumerNotified:
		standing.State = ConsumerNotified
		standing.Delivery, standing.ToldAt, standing.Problem, standing.Overdue = told.Delivery, told.ToldAt, told.Problem, told.Overdue
	}
	standing.Trouble = s.troubleOf(c, standing, now)
	return standing
}

// TimeToConfirm is how long it took from receiving the key until the last running
// consumer confirmed. It is zero until then, and if there was none.
func (r *Rotation) TimeToConfirm() time.Duration {
	if r.ConfirmedAt.IsZero() || slices.ContainsFunc(r.Consumers, func(c *Receipt) bool { return c.State != ConsumerConfirmed && !c.stopped() }) {
		return 0
	}
	return max(r.ConfirmedAt.Sub(r.ReceivedAt), time.Millisecond)
}

// updateReceipts tells each consumer whose source has the key, and reports whether the
// rotation waits for none.
func (u *Update) updateReceipts(r *Rotation) (settled bool) {
	var receipts []*Receipt
	for _, c := range u.Consumers {
		receipts = append(receipts, u.updateReceipt(r, c))
	}
	r.Consumers = receipts
	return !slices.ContainsFunc(receipts, (*Receipt).holdsUp)
}

// updateLateReceipts is updateReceipts for the consumers that a rotation was done without.
func (u *Update) updateLateReceipts(r *Rotation) {
	for i, receipt := range r.Consumers {
		if c := u.Consumer(receipt.Name); c != nil {
			r.Consumers[i] = u.updateReceipt(r, c)
		}
	}
}

// updateReceipt returns a consumer's receipt as it now stands. A confirmation is final.
func (u *Update) updateReceipt(r *Rotation, c *Consumer) *Receipt {
	before := cmp.Or(u.receipt(c.Name), &Receipt{})
	if before.State == ConsumerConfirmed && before.Trouble.Kind == "" && c.Refusal == nil {
		return before
	}
	receipt := u.Standing(c, u.now)
	if before.State == ConsumerConfirmed {
		// A confirmation does not speak for an instance that is unheard, nor say that the key is good for every call.
		if receipt.Trouble.Kind == CallsRefused || receipt.Trouble.Kind == "" && !receipt.Lags() {
			before.Trouble = receipt.Trouble
		}
		return before
	}
	for _, i := range receipt.Instances {
		u.wakeAt(i.absentSince())
	}
	switch {
	case receipt.State == ConsumerConfirmed || receipt.stopped() && receipt.Generation == r.Generation:
		receipt.State = ConsumerConfirmed
		u.confirm(c, r.Generation)
		if !before.stopped() { // one that was not running was not delayed
			receipt.DelayMS, r.ConfirmedAt = u.sinceReceived(), u.now
		}
		if receipt.FileOnly {
			u.note(r, EntryConsumer, "%s wrote the key to its files", c.Name)
		} else {
			u.note(r, EntryConsumer, "%s confirmed", c.Name)
		}
	case receipt.State == ConsumerGone && before.State != ConsumerGone:
		u.note(r, EntryConsumer, "%s: %s", c.Name, cmp.Or(receipt.Trouble.Detail, "it is not running"))
	case receipt.State == ConsumerWaiting && c.Webhook != nil && u.sourceHasKey(c):
		u.queueWebhook(r, receipt)
	case receipt.State == ConsumerNotified && !u.waitUntil(later(receipt.ToldAt, r.ReceivedAt).Add(webhookWait)):
		receipt.Overdue = true
		u.queueWebhook(r, receipt)
	case receipt.Trouble != before.Trouble && receipt.Trouble.Kind != "":
		u.note(r, EntryConsumer, "%s: %s", c.Name, receipt.Trouble.Detail)
	}
	return receipt
}

func (u *Update) queueWebhook(r *Rotation, receipt *Receipt) {
	delivery := newDelivery(u.rotated(r), receipt.Name, "")
	receipt.State, receipt.Delivery, receipt.ToldAt = ConsumerNotified, delivery.ID, u.now
	u.wakeAt(u.now.Add(webhookWait))
	if u.Consumer(receipt.Name).WebhookGone {
		receipt.giveUp()
	} else {
		u.Outbox = append(u.Outbox, delivery)
	}
}

// giveUp lets a rotation end without a consumer whose webhook is gone.
func (r *Receipt) giveUp() {
	r.Overdue, r.Problem = true, "the receiver answered 410, and is sent nothing more until the webhook is registered again"
}

func (u *Update) rotated(r *Rotation) Event {
	return u.event(EventKeyRotated, r, fmt.Sprintf("The key is now generation %d.", r.Generation))
}

// AwaitedBy returns the receipt that waits for a delivery, or nil if the delivery
// has been overtaken.
func (s *Shop) AwaitedBy(d Delivery) *Receipt {
	if c := s.Consumer(d.Consumer); c == nil || c.WebhookGone || !s.HasUsableKey() {
		return nil
	}
	if r := s.receipt(d.Consumer); r != nil && r.State == ConsumerNotified && r.Delivery == d.ID {
		return r
	}
	return nil
}

// RecordDelivery takes the result of one attempt to call a consumer's webhook.
func (u *Update) RecordDelivery(d Delivery, sendErr error) {
	switch receipt := u.AwaitedBy(d); {
	case receipt == nil:
	case sendErr == nil:
		receipt.Problem = ""
		u.confirm(u.Consumer(d.Consumer), d.Event.Generation)
	case errors.Is(sendErr, ErrGone):
		u.Consumer(d.Consumer).WebhookGone = true
		receipt.giveUp()
	default:
		receipt.Problem = redact.Line(sendErr.Error())
	}
}

func (s *Shop) sourceHasKey(c *Consumer) bool {
	return !slices.ContainsFunc(s.Locations, func(l *Location) bool {
		return s.LacksKey(l) && (c.ReadsFrom == "" || c.ReadsFrom == l.Store)
	})
}

func (u *Update) confirm(c *Consumer, generation Generation) {
	if generation <= c.Generation {
		return
	}
	c.Generation, c.DelayMS = generation, 0
	// A consumer that arrives after the rotation was not delayed by it.
	if generation == u.Key.Generation && u.CurrentRotation().State.Open() {
		c.DelayMS = u.sinceReceived()
	}
}

// sinceReceived is at least 1, since zero stands for "not measured".
func (u *Update) sinceReceived() int64 {
	return max(1, u.now.Sub(u.CurrentRotation().ReceivedAt).Milliseconds())
}

// receipt returns a consumer's part in the current key's rotation, or nil.
func (s *Shop) receipt(name ConsumerName) *Receipt {
	if r := s.CurrentRotation(); r != nil {
		return find(r.Consumers, func(r *Receipt) bool { return r.Name == name })
	}
	return nil
}
