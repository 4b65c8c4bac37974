package shop

import (
	"crypto/rand"
	"fmt"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/redact"
)

// An EventType is the kind of an Event.
type EventType string

// Consumers get EventKeyRotated. Channels get all of them.
const (
	EventKeyRotated      EventType = "key.rotated"
	EventKeyRejected     EventType = "key.rejected"
	EventKeyRecovered    EventType = "key.recovered"
	EventKeyRestored     EventType = "key.restored"
	EventKeyRefused      EventType = "key.refused"
	EventKeyHeld         EventType = "key.held"
	EventKeyRevocable    EventType = "key.revocable"
	EventKeyOrphaned     EventType = "key.orphaned"
	EventRotationDue     EventType = "rotation.due"
	EventRotationOverdue EventType = "rotation.overdue"
	EventRotationStalled EventType = "rotation.stalled"
	EventStoreDrifted    EventType = "store.drifted"
)

// An Event is news of a shop. It names a key by fingerprint only.
type Event struct {
	Type        EventType          `json:"type"`
	At          time.Time          `json:"at"`
	Shop        Name               `json:"shop"`
	Rotation    RotationID         `json:"rotation,omitempty"`
	Generation  Generation         `json:"generation"`
	Fingerprint apikey.Fingerprint `json:"fingerprint,omitempty"`
	Message     string             `json:"message"`
}

// A DeliveryID lets a receiver tell a repeat from a new message.
type DeliveryID string

// NewDeliveryID returns a fresh one.
func NewDeliveryID() DeliveryID { return DeliveryID("msg_" + rand.Text()) }

// A Delivery is an event on its way to one consumer or one channel.
type Delivery struct {
	ID       DeliveryID   `json:"id"` // the same at every attempt
	Event    Event        `json:"event"`
	Consumer ConsumerName `json:"consumer,omitempty"`
	Channel  ChannelName  `json:"channel,omitempty"`
}

func newDelivery(event Event, consumer ConsumerName, channel ChannelName) Delivery {
	return Delivery{ID: NewDeliveryID(), Event: event, Consumer: consumer, Channel: channel}
}

// TestDelivery returns a delivery of the real shape, about no shop.
func TestDelivery(channel ChannelName, now time.Time) Delivery {
	message := "This is a test of the channel. No rotation is due."
	return newDelivery(Event{Type: EventRotationDue, At: now.UTC(), Shop: "keyrelay-test", Message: message}, "", channel)
}

func (u *Update) event(kind EventType, r *Rotation, message string) Event {
	event := Event{Type: kind, At: u.now, Shop: u.Name, Generation: u.Key.Generation, Fingerprint: u.Key.Fingerprint, Message: redact.Line(message)}
	if r != nil {
		event.Rotation = r.ID
	}
	return event
}

// raise tells every channel, when the transaction commits.
func (u *Update) raise(kind EventType, r *Rotation, format string, args ...any) {
	u.Events = append(u.Events, u.event(kind, r, fmt.Sprintf(format, args...)))
}

// Outdates reports whether an event asks people for something that is no longer needed.
// Whoever obeyed it late would kill a key that works.
func (s *Shop) Outdates(event Event) bool {
	r := s.Rotation(event.Rotation)
	ended := event.Rotation != "" && (r == nil || !r.State.Open())
	switch event.Type {
	case EventKeyRejected:
		return event.Generation != s.Key.Generation || s.Key.Status != KeyRejected
	case EventRotationDue, EventRotationOverdue:
		return event.Generation != s.Key.Generation || ended
	case EventKeyRevocable:
		k := s.KeyOf(event.Fingerprint)
		return k == nil || !k.Spare() || s.Key.Status != KeyAccepted
	case EventRotationStalled:
		return event.Generation != s.Key.Generation
	}
	return false
}

// instructions tell a person what to click and where to paste.
func (u *Update) instructions() string {
	vendor := u.vendor()
	click := fmt.Sprintf("click %s in %s's dashboard for %s", vendor.Instructions, vendor.Title, u.ShopID)
	byHand := fmt.Sprintf(`%s, and give the new key to "keyrelay rotate %s --key-file -".`, click, u.Name)
	switch {
	case u.callSendsKey() && !u.HasUsableKey():
		return "The vendor's API needs a key that works, so " + byHand
	case u.callKillsNothing():
		return fmt.Sprintf(`To call the issuer, run "keyrelay rotate %s". Or %s`, u.Name, byHand)
	case u.Issuer != "":
		return fmt.Sprintf(`To call the issuer, cancel any open rotation and run "keyrelay rotate %s". Or %s`, u.Name, byHand)
	}
	return fmt.Sprintf(`Run "keyrelay rotate %s". When it asks for the key, %s, and paste the new key there.`, u.Name, click)
}

// warnAndInstruct is instructions, after the names of the consumers that might not
// follow. It gives no more than their names, so that the message is never cut short.
func (u *Update) warnAndInstruct() string {
	var names []string
	for _, c := range u.Consumers {
		if len(u.Standing(c, u.now).warnings(u.Name)) > 0 {
			names = append(names, string(c.Name))
		}
	}
	if len(names) == 0 {
		return u.instructions()
	}
	return fmt.Sprintf(`First see "keyrelay status %s", since %s might not get the new key. %s`, u.Name, named("consumer", names), u.instructions())
}
