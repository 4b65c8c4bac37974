// Package shop holds a shop's state and every change to it. It does no I/O, reads no
// clock and starts no goroutine, so each rule can be read and tested by itself.
//
// A vendor may kill the old key when it makes a new one, and shows the new one once.
// So a key is made durable before anything else is tried, and there is no rollback.
//
// Methods of [Shop] only read. Methods of [Update] change the shop, and the last of them
// is always [Update.Advance], which returns the steps that need the outside world.
// Package rotation runs those steps, and brings back each result to a Record method.
//
// Start with states.go, which has the two state machines, and then update.go. A shop's keys
// are in keyring.go, who holds them in holders.go, and what counts as proof in evidence.go.
package shop

import (
	"slices"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
)

// A Generation counts a shop's keys from 1.
type Generation int64

// A Serial orders the things that happen to one shop.
type Serial int64

// A Shop is one account at the vendor, and all that Keyrelay knows of it. The JSON names here and in
// the types that it holds are the stored format: add to them, and never change one.
type Shop struct {
	Name Name `json:"name"`
	Account
	// SharesAccount says that the vendor's keys overlap, so that other shops may have the same account.
	SharesAccount bool       `json:"shares_account,omitempty"`
	Vendor        VendorName `json:"vendor,omitempty"` // as the configuration last named it

	Issuer    IssuerName  `json:"issuer,omitempty"`
	Locations []*Location `json:"locations"`
	Consumers []*Consumer `json:"consumers,omitempty"`
	Serial    Serial      `json:"serial"`

	// Keys is the keyring, oldest first. Key is the current one among them, and
	// before the first commit a placeholder with the status KeyNone.
	Keys []*Key `json:"keys,omitempty"`
	Key  *Key   `json:"-"`
	// CascadedAt is the generation that died when the key that made it was revoked, or zero.
	CascadedAt Generation `json:"cascaded_at,omitempty"`

	// RestoredAt is when the shop last came from a backup, or adopted the key that the backup lacked.
	RestoredAt time.Time `json:"restored_at,omitzero"`
	// ListUnsearched says that the vendor's list has yet to be searched for keys made after that backup.
	ListUnsearched bool `json:"list_unsearched,omitempty"`

	Calendar Calendar `json:"calendar,omitzero"`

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
	Reservations []Reservation `json:"-"` // if not nil, these replace the shop's earlier ones
	Revoked      []RevokedKey  `json:"-"` // for the audit trail
	Deleted      bool          `json:"-"`
}

// An Account is a shop as the vendor knows it.
type Account struct {
	Environment EnvironmentName `json:"environment"`
	ShopID      ID              `json:"shop_id"`
}

// A RevokedKey is one whose revocation the vendor has taken.
type RevokedKey struct {
	Name       string
	Generation Generation
	At         time.Time
}

// A Head is the little that the key route needs to know of a shop.
type Head struct {
	Account
	Generation  Generation
	Fingerprint apikey.Fingerprint
	Status      KeyStatus
}

// SameKey reports whether no key was committed between two heads.
func (h Head) SameKey(other Head) bool {
	h.Status = other.Status
	return h == other
}

// Head returns the shop's Head.
func (s *Shop) Head() Head { return Head{s.Account, s.Key.Generation, s.Key.Fingerprint, s.Key.Status} }

// SameKey reports whether no key was committed since seen was read.
func (s *Shop) SameKey(seen *Shop) bool { return s.Head().SameKey(seen.Head()) }

// HasUsableKey reports whether there is a key that may be given to a store.
func (s *Shop) HasUsableKey() bool { return s.Key.Status == KeyAccepted || s.Key.Status == KeyUnknown }

// Rotation returns a live rotation, or nil.
func (s *Shop) Rotation(id RotationID) *Rotation {
	return find(s.Rotations, func(r *Rotation) bool { return r.ID == id })
}

// CurrentRotation returns the rotation that made the current key, or nil before the first commit.
func (s *Shop) CurrentRotation() *Rotation { return s.Rotation(s.Key.Rotation) }

// distribution returns that rotation while it is bringing its key to locations and consumers, or else nil.
func (s *Shop) distribution() *Rotation {
	if r := s.CurrentRotation(); r != nil && r.State.distributing() {
		return r
	}
	return nil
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

// filter returns a new slice, so the items may be changed while it is walked.
func filter[T any](items []T, keep func(T) bool) []T {
	return slices.DeleteFunc(slices.Clone(items), func(item T) bool { return !keep(item) })
}

var never time.Time

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
