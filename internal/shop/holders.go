package shop

import (
	"fmt"
	"slices"
	"time"
)

// A Holder is something that may be using a spare key. Whatever was given a key holds it
// until it is seen to have another: silence is no evidence that it has switched.
type Holder struct {
	Kind HolderKind
	Name string
	Why  string // a clause that names it
	// AbsentSince is set for a holder that has stopped or fallen silent, and may never return.
	AbsentSince time.Time
}

// A HolderKind says what a Holder is.
type HolderKind string

// The kinds of holder.
const (
	HeldByShop     HolderKind = "shop"
	HeldByLocation HolderKind = "location"
	HeldByConsumer HolderKind = "consumer"
	HeldByInstance HolderKind = "instance"
	HeldByWorkload HolderKind = "workload"
	HeldByProfile  HolderKind = "profile" // as its create.credential
	HeldByUnknown  HolderKind = "unknown" // the vendor has seen the key used
)

// Holders answers who may be using a spare key. The status, the console and revocation all ask it.
func (s *Shop) Holders(k *Key, now time.Time) []Holder {
	holders := s.knownHolders(k, now)
	if !k.UsedAt.IsZero() {
		why := "the vendor saw it used on " + stamp(*k.LastUse) + ", by something that Keyrelay does not know"
		holders = append(holders, Holder{Kind: HeldByUnknown, Why: why})
	}
	return holders
}

func (s *Shop) knownHolders(k *Key, now time.Time) (holders []Holder) {
	for _, name := range k.OtherShops {
		holders = append(holders, Holder{Kind: HeldByShop, Name: string(name), Why: "shop " + string(name) + " uses it too"})
	}
	return append(holders, s.ownHolders(k, now)...)
}

// Needs reports whether a shop has a use for a key that another shop is done with.
func (s *Shop) Needs(k *Key, now time.Time) bool {
	if k == nil || k.State == Dead {
		return false
	}
	return !k.Spare() || len(s.ownHolders(k, now)) > 0
}

func (s *Shop) ownHolders(k *Key, now time.Time) (holders []Holder) {
	add := func(kind HolderKind, name, why string) {
		holders = append(holders, Holder{Kind: kind, Name: name, Why: why})
	}
	switch {
	case s.Key.Status == KeyNone:
	case s.Key.Status != KeyAccepted || !s.Key.DoubtedAt.IsZero() || s.FromBackup():
		add(HeldByShop, string(s.Name), "the current key is not known to work")
	case s.CascadedAt > 0 && slices.ContainsFunc(s.Keys, func(child *Key) bool { return child.Parent == k.Serial }):
		add(HeldByShop, string(s.Name), "a later key was made with it, and the vendor has revoked such a key with its "+
			"parent before; give the profile a create.credential, or a call that makes independent keys")
	}
	if k.IsCredential {
		add(HeldByProfile, "", "a profile has it as its create.credential")
	}
	for _, a := range k.LeftIn {
		add(HeldByLocation, a.String(), fmt.Sprintf(`%s was removed from the shop, and what reads it may still have `+
			`this key; once you know that nothing does, run "%s --force"`, a, s.revokeCommand(k)))
	}
	for _, l := range s.Locations {
		if s.isBehind(l, k) {
			add(HeldByLocation, l.String(), fmt.Sprintf("%s is %s", l, l.State))
		}
	}
	if k.Generation > 0 {
		for _, c := range s.Consumers {
			holders = append(holders, s.consumerAsHolder(c, k, now)...)
		}
	}
	for _, l := range s.Locations {
		holders = append(holders, l.workloadsWith(k)...)
	}
	for _, i := range s.Instances {
		if s.mayHave(i, k, now) {
			holders = append(holders, i.asHolder(now, s.RestoredAt))
		}
	}
	return slices.DeleteFunc(holders, func(h Holder) bool { return k.hasWarnedOf(h) && !k.LetGoAt.After(now) })
}

// isBehind reports whether a location may have a spare key, since it is not seen to have the current one.
func (s *Shop) isBehind(l *Location, k *Key) bool {
	return k.Generation > 0 && (s.LacksKey(l) || l.State != LocationVerified && l.State != LocationWritten)
}

// keepRemovedHolders has each location that is about to be removed go on holding its keys, since it will never be seen
// to have another.
func (u *Update) keepRemovedHolders(kept []*Location) {
	// Nothing reads a location that was never seen with a key, and only Keyrelay reads the local store.
	removed := filter(u.Locations, func(l *Location) bool {
		return !slices.Contains(kept, l) && l.Fingerprint != "" && l.Store != LocalStore
	})
	for _, k := range u.Keys {
		for _, l := range removed {
			holds := k == u.Key || k.State != Dead && (u.isBehind(l, k) || len(l.workloadsWith(k)) > 0)
			if holds && len(k.LeftIn) < MaxLocations {
				k.LeftIn = append(k.LeftIn, l.Address)
			}
		}
	}
}

func (k *Key) hasWarnedOf(h Holder) bool {
	return !h.AbsentSince.IsZero() && !h.AbsentSince.After(k.WarnedAt)
}

// LetsGoOf returns when a holder stops counting, or zero if there is no such time yet.
func (k *Key) LetsGoOf(h Holder) time.Time {
	if k.hasWarnedOf(h) {
		return k.LetGoAt
	}
	return never
}

// consumerAsHolder returns the ways in which a consumer holds a key, other than by its instances.
func (s *Shop) consumerAsHolder(c *Consumer, k *Key, now time.Time) (holders []Holder) {
	add := func(why string, absentSince time.Time) {
		holders = append(holders, Holder{HeldByConsumer, string(c.Name), fmt.Sprintf("consumer %s %s", c.Name, why), absentSince})
	}
	speaksForItself := !c.HasInstances || c.Webhook != nil && len(s.instancesOf(c.Name, now)) == 0
	if speaksForItself && (c.Generation <= k.Generation || c.Problem != "") {
		add("has not switched; "+deleteConsumer(s.Name, c.Name), never)
	}
	if c.Refusal != nil && c.Refusal.WorkedWith == k.Fingerprint {
		add("finds that "+c.Refusal.String(), never)
	}
	// Which key a refused instance has is not known, so it may have any that existed in its time.
	if silentAt := c.Refused.At.Add(instanceLife); !c.Refused.At.IsZero() && c.Refused.By != c.Owner && k.AddedAt.Before(silentAt) {
		why := fmt.Sprintf("is not heard in full, since %s runs under this name too", c.Refused.By)
		if silentAt.After(now) {
			silentAt = never
		}
		add(why, silentAt)
	}
	return holders
}

// mayHave reports whether an instance may have a key. An instance takes a key before it acknowledges
// it, so it may have any that is later than the one it last named, unless it was gone by then.
func (s *Shop) mayHave(i *Instance, k *Key, now time.Time) bool {
	switch {
	case i.Fingerprint == k.Fingerprint && k.Fingerprint != "":
		return true
	case k.Generation == 0:
		return false
	case i.SeenAt.Before(s.RestoredAt) && !k.AddedAt.After(s.RestoredAt):
		return true
	case !k.AddedAt.Before(i.absentSince()):
		return false
	case i.Problem != "":
		return true // it may have taken a key in part, or lost one
	case i.Present(now):
		return s.GenerationOf(i.Fingerprint) < k.Generation
	}
	return !i.Stopped && i.Generation < k.Generation
}

func (i *Instance) asHolder(now, restoredAt time.Time) Holder {
	h := Holder{Kind: HeldByInstance, Name: string(i.Consumer) + "/" + i.Name}
	who := fmt.Sprintf("instance %s of consumer %s", i.Name, i.Consumer)
	switch {
	case i.Stopped:
		h.Why, h.AbsentSince = who+" stopped before it switched, and may have left the key in a file", i.absentSince()
	case !i.Present(now):
		h.Why, h.AbsentSince = who+" fell silent on "+stamp(i.SeenAt)+", before it switched", i.absentSince()
	case i.Problem != "":
		h.Why = who + " cannot take a key: " + i.Problem
	case i.SeenAt.Before(restoredAt):
		h.Why = who + " has not been heard from since the restore"
	default:
		h.Why = who + " has not switched"
	}
	return h
}

// warnOfAbsentHolders tells the channels of holders that may never return. Each is let go
// only when the holder time-out has passed since then.
func (u *Update) warnOfAbsentHolders(k *Key) {
	unannounced := func(h Holder) bool { return !h.AbsentSince.IsZero() && !k.hasWarnedOf(h) }
	absent := filter(u.knownHolders(k, u.now), unannounced)
	if len(absent) > 0 {
		k.WarnedAt = u.now
	}
	if k.WarnedAt.IsZero() {
		return
	}
	k.LetGoAt = k.WarnedAt.Add(u.settings.HolderTimeout)
	u.wakeAt(k.LetGoAt)
	if len(absent) > 0 {
		u.raiseAbout(k, EventKeyHeld, k.String()+" stays for now: "+describeHolders(absent), u.letGoAdvice(k))
	}
}

func (s *Shop) letGoAdvice(k *Key) string {
	return fmt.Sprintf(`a holder that does not return is let go on %s. If it is gone for good, run "%s --force"`,
		stamp(k.LetGoAt), s.revokeCommand(k))
}

func describeHolders(holders []Holder) string {
	var clauses []string
	for _, h := range holders {
		clauses = append(clauses, h.Why)
	}
	return few(clauses, "; ")
}
