package rotation

import (
	"fmt"
	"slices"
	"time"
)

// A ReceiptState is how far a consumer is with a rotation's key.
type ReceiptState string

// The states of a receipt.
const (
	Waiting   ReceiptState = "waiting"
	Told      ReceiptState = "notified" // its webhook is queued or being retried
	Confirmed ReceiptState = "confirmed"
	Gone      ReceiptState = "gone" // it had instances, and none is left
)

// A Receipt is one consumer's part in a rotation.
type Receipt struct {
	Name       ConsumerName `json:"name"`
	State      ReceiptState `json:"state"`
	Generation Generation   `json:"generation,omitempty"`
	DelayMS    int64        `json:"delay_ms,omitempty"`
	Problem    string       `json:"problem,omitempty"`
	Delivery   DeliveryID   `json:"delivery,omitempty"`
	Instances  []Instance   `json:"instances,omitempty"`
}

// Settled reports whether the consumer holds nothing up.
func (r *Receipt) Settled() bool { return r.State == Confirmed || r.State == Gone }

// Standing returns how far a consumer is with the shop's current key, also after
// that key's rotation has ended.
func (s *Shop) Standing(c *Consumer, now time.Time) *Receipt {
	standing := &Receipt{Name: c.Name, State: Waiting, Generation: c.Generation, DelayMS: c.DelayMS, Instances: s.instancesOf(c.Name, now)}
	lagging := slices.ContainsFunc(standing.Instances, func(i Instance) bool { return i.Generation != s.Key.Generation })
	if len(standing.Instances) > 0 && !lagging {
		standing.Generation = s.Key.Generation
	}
	switch told := s.receipt(c.Name); {
	case c.Webhook == nil && c.HasInstances && len(standing.Instances) == 0:
		standing.State = Gone
	case standing.Generation == s.Key.Generation && standing.Generation > 0 && !lagging:
		standing.State = Confirmed
	case told != nil && told.State == Told:
		standing.State = Told
		standing.Problem = told.Problem
		standing.Delivery = told.Delivery
	}
	return standing
}

// TimeToConfirm is how long it took from receiving the key until the last
// consumer confirmed. It is zero until then, and if there was none.
func (r *Rotation) TimeToConfirm() time.Duration {
	if r.ConfirmedAt.IsZero() || slices.ContainsFunc(r.Consumers, func(c *Receipt) bool { return !c.Settled() }) {
		return 0
	}
	return max(r.ConfirmedAt.Sub(r.ReceivedAt), time.Millisecond)
}

// notify tells each consumer whose source has the key, and reports whether all
// have confirmed.
func (p *plan) notify(r *Rotation) (confirmed bool) {
	var receipts []*Receipt
	for _, c := range p.Consumers {
		receipt := p.receipt(c.Name)
		if receipt == nil || receipt.State != Confirmed {
			receipt = p.follow(r, c, receipt != nil && receipt.State == Gone)
		}
		receipts = append(receipts, receipt)
	}
	r.Consumers = receipts
	return !slices.ContainsFunc(receipts, func(r *Receipt) bool { return !r.Settled() })
}

func (p *plan) follow(r *Rotation, c *Consumer, wasGone bool) *Receipt {
	receipt := p.Standing(c, p.now)
	for _, i := range receipt.Instances {
		p.due(i.SeenAt.Add(instanceLife))
	}
	switch {
	case receipt.State == Confirmed:
		p.confirm(c, r.Generation)
		receipt.DelayMS = p.sinceReceived()
		r.ConfirmedAt = p.now
		p.note(r, StepConsumer, "%s confirmed", c.Name)
	case receipt.State == Gone && !wasGone:
		p.note(r, StepConsumer, "%s has no running instance", c.Name)
	case receipt.State == Waiting && c.Webhook != nil && p.sourceHasKey(c):
		delivery := newDelivery(p.rotated(r), c.Name, "")
		receipt.State, receipt.Delivery = Told, delivery.ID
		p.Outbox = append(p.Outbox, delivery)
	}
	return receipt
}

func (s *Shop) rotated(r *Rotation) Event {
	return s.event(KeyRotated, r, fmt.Sprintf("The key is now generation %d.", r.Generation))
}

func (s *Shop) sourceHasKey(c *Consumer) bool {
	return !slices.ContainsFunc(s.Locations, func(l *Location) bool {
		return s.lacksKey(l) && (c.ReadsFrom == "" || c.ReadsFrom == l.Store)
	})
}

func (s *Shop) confirm(c *Consumer, generation Generation) {
	if generation <= c.Generation {
		return
	}
	c.Generation, c.DelayMS = generation, 0
	// A consumer that arrives after the rotation was not delayed by it.
	if generation == s.Key.Generation && s.rotation(s.Key.Rotation).State.Open() {
		c.DelayMS = s.sinceReceived()
	}
}

// sinceReceived is at least 1, since zero stands for "not measured".
func (s *Shop) sinceReceived() int64 {
	return max(1, s.now.Sub(s.rotation(s.Key.Rotation).ReceivedAt).Milliseconds())
}

// receipt returns a consumer's part in the current key's rotation, or nil.
func (s *Shop) receipt(name ConsumerName) *Receipt {
	if r := s.rotation(s.Key.Rotation); r != nil {
		return find(r.Consumers, func(r *Receipt) bool { return r.Name == name })
	}
	return nil
}
