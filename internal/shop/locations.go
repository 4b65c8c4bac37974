package shop

import (
	"fmt"
	"slices"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/providers"
)

// An Address is where in which store a shop's key goes.
type Address struct {
	Store StoreName `json:"store"`
	Path  string    `json:"path"`
	Field string    `json:"field,omitempty"`
}

func (a Address) String() string {
	if a.Field == "" {
		return fmt.Sprintf("%s:%s", a.Store, a.Path)
	}
	return fmt.Sprintf("%s:%s#%s", a.Store, a.Path, a.Field)
}

// Ref returns the address as its store knows it.
func (a Address) Ref() providers.Ref { return providers.Ref{Path: a.Path, Field: a.Field} }

// A LocationState is what the last look at a location showed.
type LocationState string

// The states of a location.
const (
	LocationPending  LocationState = "pending"  // not yet given the current key
	LocationVerified LocationState = "verified" // read back with it
	LocationWritten  LocationState = "written"  // given it, but cannot be read
	LocationDrifted  LocationState = "drifted"  // holds something that was left alone
	LocationFailing  LocationState = "failing"  // the store fails
)

// LocationStatus is the part of a Location that people see.
type LocationStatus struct {
	Address
	State   LocationState `json:"state"`
	Problem string        `json:"problem,omitempty"`
	Warning string        `json:"warning,omitempty"` // what will go wrong later, unless a person acts
	// Holds is the generation last found there, or zero if something else was.
	Holds Generation `json:"holds,omitempty"`
	// Since is when that generation was first found there.
	Since time.Time `json:"since,omitzero"`

	// In a cluster, Workloads counts those that read it, and Awaits says which of them lack the key.
	Workloads int    `json:"workloads,omitempty"`
	Awaits    string `json:"awaits,omitempty"`
}

// A Location is an Address, and the progress of keeping the key in it.
type Location struct {
	LocationStatus
	LocationOptions
	Rollout *Rollout `json:"rollout,omitempty"` // nil outside a cluster

	// Version is the store's version in which the key with Fingerprint was last seen. If
	// someone overwrites the location, the key can still be read from that version.
	Version     providers.Version  `json:"version,omitempty"`
	Fingerprint apikey.Fingerprint `json:"fingerprint,omitempty"`

	// RenewAt is when to write the key again, because that version expires. If it Vanishes,
	// the store then deletes it.
	RenewAt  time.Time `json:"renew_at,omitzero"`
	Vanishes bool      `json:"vanishes,omitempty"`

	// Required says that a rotation, and not just a check, wants the key here.
	Required bool `json:"owed,omitempty"`
	// Unsearched says that the shop came from a backup, and that this location may hold a newer key.
	Unsearched bool `json:"unsearched,omitempty"`
	// Round changes when the location needs a fresh look. The result of a step that
	// began in an earlier round is ignored.
	Round    Serial  `json:"round"`
	Sync     Attempt `json:"swap,omitzero"`
	Reported bool    `json:"reported,omitempty"` // the channels know of its drift
}

// Location returns nil if the shop has none at that address.
func (s *Shop) Location(a Address) *Location {
	return find(s.Locations, func(l *Location) bool { return l.Address == a })
}

// LacksKey reports whether a location is not known to have the current key.
func (s *Shop) LacksKey(l *Location) bool { return l.Holds != s.Key.Generation }

// SomeLocationLacksKey reports whether the current key has yet to reach a location.
func (s *Shop) SomeLocationLacksKey() bool { return slices.ContainsFunc(s.Locations, s.LacksKey) }

// NeedsSealedKey reports whether the ledger must keep the current key: a location lacks it,
// or no location that can be read will keep it without Keyrelay's help.
func (s *Shop) NeedsSealedKey() bool {
	vanishes := func(l *Location) bool { return l.Vanishes }
	keeps := func(l *Location) bool { return !l.Vanishes && l.isHome() }
	return s.SomeLocationLacksKey() || slices.ContainsFunc(s.Locations, vanishes) && !slices.ContainsFunc(s.Locations, keeps)
}

// isHome reports whether a location can be relied on to give back a key that it has.
func (l *Location) isHome() bool { return l.State != LocationWritten && !l.ReadOnly }

// A SyncResult is how a SyncLocation step left a location.
type SyncResult struct {
	State   LocationState
	Problem string
	Warning string
	Version providers.Version
	ReadAt  time.Time // by a cluster's clock

	RenewAt  time.Time
	Vanishes bool
	Covered  string // how another writer's value may have been lost

	Differed   bool       // it held something other than the current key
	Held       Generation // of what it held then, or zero if that was no key of the shop's
	Wrote      bool       // a write was sent, whether or not it landed
	Adopt      SealedKey  // it holds this key, which works and is to replace the current one
	Undecided  bool       // it holds a key on which the vendor gave no verdict
	RetryAfter time.Duration
}

// RecordSync takes the result of bringing a generation's key to a location.
func (u *Update) RecordSync(generation Generation, seen *Location, result SyncResult) {
	l := u.Location(seen.Address)
	if l == nil {
		return
	}
	if result.Covered != "" {
		u.reportCovered(l, redact.Line(result.Covered))
	}
	if l.Round != seen.Round {
		// Where writes have no condition, an old key may have landed on the new.
		if result.Wrote && generation != u.Key.Generation {
			u.requireWrite(l)
		}
		return
	}
	before := l.LocationStatus
	problem := redact.Line(result.Problem)
	l.State, l.Problem, l.Warning = result.State, problem, redact.Line(result.Warning)
	if result.State == LocationVerified || result.State == LocationWritten {
		if l.Holds != generation {
			l.Holds, l.Since = generation, u.now
		}
		l.Version = result.Version
		l.Fingerprint = u.Key.Fingerprint
		l.RenewAt, l.Vanishes = result.RenewAt, result.Vanishes
		if !l.RenewAt.IsZero() && !l.RenewAt.After(u.now) {
			l.RenewAt = u.now.Add(time.Minute) // this renewal failed
		}
		l.Sync = Attempt{}
		for _, k := range u.Keys {
			// A location that was removed, and is back, speaks for itself again.
			k.LeftIn = slices.DeleteFunc(k.LeftIn, func(a Address) bool { return a == l.Address })
		}
	} else {
		if result.Differed {
			l.Holds = 0
		}
		l.Sync.retry(u.now, l.longestWait(), probeWait(result.RetryAfter))
	}
	u.followRollout(l, seen, result)
	if result.State != LocationFailing && !result.Undecided && result.Adopt.Box == nil {
		l.Unsearched = false
	}
	if result.Adopt.Box != nil {
		u.saveKey(result.Adopt, ByAdoption, Request{By: System, Reason: "found in " + l.String()})
	} else if u.HasUsableKey() && result.Differed && (result.State == LocationDrifted || before.Holds == generation) {
		u.reportDrift(l)
	}
	if r := u.distribution(); r != nil && (before.State != l.State || before.Problem != problem) {
		u.note(r, EntryStore, "%s %s", l, describe(l))
	}
	if !u.LacksKey(l) && problem == "" {
		l.Required, l.Reported = false, false
	}
}

// requireWrite marks a location as waiting for the current key, whatever steps under way
// go on to report.
func (u *Update) requireWrite(l *Location) {
	if !u.LacksKey(l) {
		l.Holds = 0
	}
	l.Problem, l.Required, l.Unsearched = "", true, false
	u.startRound(l)
}

// startRound has a location looked at afresh, and at once.
func (u *Update) startRound(l *Location) {
	l.State, l.Round, l.Sync = LocationPending, u.nextSerial(), Attempt{}
}

func (l *Location) longestWait() time.Duration {
	switch {
	case l.State == LocationDrifted:
		return time.Minute // each try costs a probe
	case l.Required:
		return urgentBackOff
	}
	return routineBackOff
}

func (u *Update) reportDrift(l *Location) {
	if l.Reported {
		return
	}
	l.Reported = true
	if l.Problem == "" {
		u.raise(EventStoreDrifted, nil, "%s had lost the current key, and was repaired.", l)
	} else {
		u.raise(EventStoreDrifted, nil, "%s does not have the current key: %s.", l, l.Problem)
	}
}

func (u *Update) reportCovered(l *Location, how string) {
	u.raise(EventStoreDrifted, nil, "%s: %s.", l, how)
	if r := u.distribution(); r != nil {
		u.note(r, EntryStore, "%s: %s", l, how)
	}
}

func describe(l *Location) string {
	if l.Problem == "" {
		return string(l.State)
	}
	return string(l.State) + ": " + l.Problem
}
