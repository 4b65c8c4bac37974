package view

import (
	"fmt"
	"time"

	"github.com/keyrelay/keyrelay/internal/rotation"
	"github.com/keyrelay/keyrelay/internal/schedule"
	"github.com/keyrelay/keyrelay/internal/shop"
)

const minute = "2006-01-02 15:04 UTC"

// Outlook says what will happen to a shop next, and what Keyrelay may then do by itself.
func Outlook(s *shop.Shop, engine *rotation.Engine) (sentences []string) {
	vendor := engine.VendorOf(s)
	say := func(format string, args ...any) { sentences = append(sentences, fmt.Sprintf(format, args...)) }
	switch plan, next := s.Calendar.Schedule, s.NextRotation(); {
	case next.IsZero() && plan.Paused:
		say("The schedule is paused, so a rotation starts only when someone asks for it.")
	case next.IsZero():
		say("There is no schedule, so a rotation starts only when someone asks for it.")
	case plan.IsZero() || plan.Paused || next.Before(plan.Next(s.Key.ChangedAt)):
		say("The next rotation is due at %s, since the key expires.", next.UTC().Format(minute))
	default:
		say("The next rotation is due at %s (%s).", next.UTC().Format(minute), plan)
	}
	switch {
	case engine.IssuesByProfile(s):
		say("Keyrelay makes each new key at %s by itself.", vendor.Title)
		if s.Key.Generation <= 1 {
			say(`Only a rotation shows that %s allows it, so try one with "keyrelay rotate %s".`, vendor.Title, s.Name)
		}
	case s.Issuer != "":
		say("Keyrelay has the issuer %s make each new key.", s.Issuer)
	case len(engine.Channels()) > 0:
		say(`A person makes each new key, and hands it in with "keyrelay rotate %s". The channels get reminders.`, s.Name)
	default:
		say(`A person makes each new key, and hands it in with "keyrelay rotate %s". No channel is configured, so nobody gets a reminder.`, s.Name)
	}
	switch {
	case !vendor.KeysOverlap():
		say("The old key dies when the new one is made, so only a program behind the proxy sees no failure.")
	case vendor.CanRevoke() && vendor.TracksUse():
		say("Keyrelay revokes the old key when every connected program has switched, and %s has seen no use of it for %s (revoke.after).",
			vendor.Title, schedule.FormatDuration(time.Duration(vendor.Revoke.After)))
	case vendor.CanRevoke():
		say("Keyrelay revokes the old key %s (revoke.after) after every connected program has switched. A program that has a copy of it fails from then on.",
			schedule.FormatDuration(time.Duration(vendor.Revoke.After)))
	default:
		say("Keyrelay revokes no key here. It says when a person can revoke the old one.")
	}
	return sentences
}
