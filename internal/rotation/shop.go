package rotation

import (
	"fmt"
	"slices"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/schedule"
	"github.com/keyrelay/keyrelay/internal/seal"
	"github.com/keyrelay/keyrelay/providers"
)

// A Generation counts a shop's keys from 1.
type Generation int64

// A Serial orders the things that happen to one shop.
type Serial int64

// A Shop is all that the workflow knows of one. The JSON names here and in the
// types below are the stored format: add to them, and never change one.
type Shop struct {
	Name Name `json:"name"`
	Account
	Issuer    IssuerName  `json:"issuer,omitempty"`
	Locations []*Location `json:"locations"`
	Consumers []*Consumer `json:"consumers,omitempty"`
	Serial    Serial      `json:"serial"`

	Key      CurrentKey   `json:"key"`
	Retired  []RetiredKey `json:"retired,omitempty"`  // newest first
	Fallback []SealedKey  `json:"fallback,omitempty"` // what a forced key replaced, until its verdict

	Calendar Calendar `json:"calendar,omitzero"`
	Call     *Call    `json:"call,omitempty"`

	CheckAt      time.Time `json:"check_at"`
	CheckedAt    time.Time `json:"checked_at,omitzero"`
	CheckProblem string    `json:"check_problem,omitempty"`

	// The ledger keeps these in rows of their own.
	Rotations []*Rotation `json:"-"` // those that are Live, oldest first
	Instances []*Instance `json:"-"`

	// These tell the ledger what else to do in the same transaction.
	WakeAt       time.Time     `json:"-"` // when to advance again; zero for never
	Busy         bool          `json:"-"` // a step is under way or waits to be retried
	Outbox       []Delivery    `json:"-"`
	Reservations []Reservation `json:"-"` // if not nil, these replace the shop's claims
	Deleted      bool          `json:"-"`

	now     time.Time // of the transaction
	notices []Event   // for the channels
}

// CurrentKey describes the key of the shop's current generation.
type CurrentKey struct {
	Generation  Generation         `json:"generation"`
	Fingerprint apikey.Fingerprint `json:"fingerprint,omitempty"`
	Status      KeyStatus          `json:"status"`
	Rotation    RotationID         `json:"rotation,omitempty"`
	Submitted   Serial             `json:"submitted,omitempty"`
	ChangedAt   time.Time          `json:"changed_at,omitzero"`
	RejectedAt  time.Time          `json:"rejected_at,omitzero"`
	RejectedWhy string             `json:"rejected_why,omitempty"`

	Sealed   seal.Box `json:"sealed,omitempty"`   // only while it has no verdict or a location lacks it
	Probe    Attempt  `json:"probe,omitzero"`     // for the verdict on a forced key
	Reported bool     `json:"reported,omitempty"` // the channels know that it is rejected
	Searched bool     `json:"searched,omitempty"` // since its rejection, a check has looked for its successor

	SuspectedAt time.Time `json:"suspected_at,omitzero"` // when a consumer last had it checked
	FromBackup  bool      `json:"from_backup,omitempty"` // the vendor has not accepted it since a restore
}

// A RetiredKey is one that the shop had before.
type RetiredKey struct {
	Generation  Generation         `json:"generation"`
	Fingerprint apikey.Fingerprint `json:"fingerprint"`
}

// A SealedKey is a key at rest.
type SealedKey struct {
	Fingerprint apikey.Fingerprint `json:"fingerprint"`
	Box         seal.Box           `json:"box"`
}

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
	// Holds is the generation last found there, or zero if something else was.
	Holds Generation `json:"holds,omitempty"`
}

// A Location is an Address, and the progress of keeping the key in it.
type Location struct {
	LocationStatus
	Overwrite bool `json:"overwrite,omitempty"`

	// Version had the key with Fingerprint. It may have it still when the
	// location has been overwritten.
	Version     providers.Version  `json:"version,omitempty"`
	Fingerprint apikey.Fingerprint `json:"fingerprint,omitempty"`

	// Required says that a rotation, and not just a check, wants the key here.
	Required bool `json:"owed,omitempty"`
	// Round changes whenever what earlier steps saw stops counting.
	Round    Serial  `json:"round"`
	Sync     Attempt `json:"swap,omitzero"`
	Reported bool    `json:"reported,omitempty"` // the channels know of its drift
}

// A Calendar is a schedule, and how far it has been followed.
type Calendar struct {
	Schedule schedule.Schedule `json:"schedule,omitzero"`
	// From is the earliest time to count from, if the key is older.
	From       time.Time `json:"from,omitzero"`
	RemindedAt time.Time `json:"reminded_at,omitzero"`
	Preflight  Attempt   `json:"preflight,omitzero"`
	Problem    string    `json:"problem,omitempty"` // why preflight fails
}

func (s *Shop) nextSerial() Serial {
	s.Serial++
	return s.Serial
}

// Head returns the shop's Head.
func (s *Shop) Head() Head { return Head{s.Account, s.Key.Generation, s.Key.Fingerprint, s.Key.Status} }

func (s *Shop) SameKey(seen *Shop) bool { return s.Head().SameKey(seen.Head()) }

// HasUsableKey reports whether there is a key that may be given to a store.
func (s *Shop) HasUsableKey() bool { return s.Key.Status == KeyAccepted || s.Key.Status == KeyUnknown }

func (s *Shop) LacksKey(l *Location) bool { return l.Holds != s.Key.Generation }

// GenerationOf returns zero for a key that the shop is not known to have had.
func (s *Shop) GenerationOf(fingerprint apikey.Fingerprint) Generation {
	if fingerprint == s.Key.Fingerprint {
		return s.Key.Generation
	}
	if i := slices.IndexFunc(s.Retired, func(k RetiredKey) bool { return k.Fingerprint == fingerprint }); i >= 0 {
		return s.Retired[i].Generation
	}
	return 0
}

func (s *Shop) Location(a Address) *Location {
	return find(s.Locations, func(l *Location) bool { return l.Address == a })
}

func (s *Shop) Rotation(id RotationID) *Rotation {
	return find(s.Rotations, func(r *Rotation) bool { return r.ID == id })
}

func (s *Shop) rotationIn(state RotationState) *Rotation {
	return find(s.Rotations, func(r *Rotation) bool { return r.State == state })
}

// Live reports whether a rotation may still change: it is open, or it made the
// current key.
func (s *Shop) Live(r *Rotation) bool { return r.State.Open() || r.ID == s.Key.Rotation }

func find[T any](items []*T, match func(*T) bool) *T {
	if i := slices.IndexFunc(items, match); i >= 0 {
		return items[i]
	}
	return nil
}
