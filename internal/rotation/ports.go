package rotation

import (
	"context"
	"errors"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/providers"
)

// A Ledger keeps shops durably. Methods that name a shop return ErrNoShop if
// there is none.
type Ledger interface {
	// Create adds a shop, or returns ErrShopExists.
	Create(context.Context, *Shop) error
	// Update applies change in one transaction, which excludes other updates of
	// that shop, and queues the shop's Outbox in the same one.
	Update(ctx context.Context, name Name, change func(*Shop) error) error
	Shop(context.Context, Name) (*Shop, error)
	// Head is never older than the last commit on any node.
	Head(context.Context, Name) (Head, error)
	// Rotation returns ErrNoRotation if there is none.
	Rotation(context.Context, RotationID) (*Rotation, error)
	// Due lists shops whose time has come for something, longest waiting first. To
	// advance, the Busy ones come first: a retry must not wait for a crowd of schedules.
	Due(ctx context.Context, what DueKind, now time.Time, limit int) ([]Name, error)
	// Touch moves an instance's SeenAt, if its owner, key and problem are as given.
	// Other nodes may see that some seconds later, and a crash may lose it.
	Touch(context.Context, Name, Instance) (bool, error)
	// Watch returns a channel that closes at the shop's next change of that kind.
	Watch(Name, Change) (changed <-chan struct{}, stop func())
}

// An DueKind is a reason to look at a shop that nobody has asked about.
type DueKind int

// The errands.
const (
	DueToAdvance DueKind = iota // its WakeAt has passed
	DueToCheck                  // its CheckAt has passed
	DueToResume                 // it is Busy
)

// A Change is what a watcher waits for.
type Change int

// The changes.
const (
	AnyChange Change = iota
	KeyChange        // a commit, or the shop's deletion
)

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

// The Vendor says whether keys work.
type Vendor interface {
	Probe(context.Context, Account, apikey.Key, Priority) ProbeResult
	// Reach fails unless the vendor itself has answered within maxAge.
	Reach(ctx context.Context, environment EnvironmentName, maxAge time.Duration) error
}

// An Account is a shop as the vendor knows it.
type Account struct {
	Environment EnvironmentName `json:"environment"`
	ShopID      ID              `json:"shop_id"`
}

// A Priority says how a probe shares the vendor's rate limit.
type Priority int

// The lanes.
const (
	Urgent     Priority = iota // part of a rotation: never waits
	Background                 // waits for room in half of the limit
	Paced                      // as Background, but evenly spaced and leaving some over
)

// A KeyStatus is what is known of whether a key works.
type KeyStatus string

// The verdicts. None is only ever a shop's status, before its first key.
const (
	KeyNone     KeyStatus = "none"
	KeyAccepted KeyStatus = "accepted"
	KeyRejected KeyStatus = "rejected"
	KeyUnknown  KeyStatus = "unknown"
)

// An ProbeResult is the result of a probe.
type ProbeResult struct {
	Verdict    KeyStatus
	OtherShop  bool          // Rejected, but alive for someone else
	Why        string        // unless Accepted; safe to show
	RetryAfter time.Duration // the least wait that the vendor asks for
}

// A Store is a provider, and the part of it that shops may use.
type Store struct {
	providers.Provider
	Prefix string
}

// An Issuer makes a shop a new key, and so kills its old one.
type Issuer struct {
	Timeout time.Duration
	// Issue may return a key together with an error. Unless the error wraps
	// ErrNotSent, the call may have been carried out.
	Issue func(context.Context, IssueRequest) (apikey.Key, error)
}

// An IssueRequest is what an issuer is told.
type IssueRequest struct {
	Shop Name `json:"shop"`
	Account
	Rotation RotationID `json:"rotation"`
}

// ErrNotSent marks a call that certainly did not reach the issuer.
var ErrNotSent = errors.New("the issuer was not reached")
