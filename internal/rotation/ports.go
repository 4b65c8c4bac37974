package rotation

import (
	"context"
	"iter"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/providers"
	"github.com/keyrelay/keyrelay/vendors"
)

// A Ledger keeps shops durably. Methods that name a shop return ErrNoShop if
// there is none.
type Ledger interface {
	// Create adds a shop, or returns ErrShopExists.
	Create(context.Context, *shop.Shop) error
	// Update applies change in one transaction, which excludes other updates of
	// that shop, and queues the shop's Outbox in the same one.
	Update(ctx context.Context, name shop.Name, change func(*shop.Shop) error) error
	Shop(context.Context, shop.Name) (*shop.Shop, error)
	AllShops(context.Context) iter.Seq2[*shop.Shop, error]
	// OtherShopsWithKey returns the shops, but for one, that have a key on their keyring and not as dead.
	OtherShopsWithKey(ctx context.Context, key apikey.Fingerprint, except shop.Name) ([]*shop.Shop, error)
	// Reservations returns what all shops have reserved.
	Reservations(context.Context) ([]shop.Reservation, error)
	// Head is never older than the last commit on any node.
	Head(context.Context, shop.Name) (shop.Head, error)
	// Rotation returns ErrNoRotation if there is none.
	Rotation(context.Context, shop.RotationID) (*shop.Rotation, error)
	// Due lists shops whose time has come for something, longest waiting first. To
	// advance, the Busy ones come first: a retry must not wait for a crowd of schedules.
	Due(ctx context.Context, what DueKind, now time.Time, limit int) ([]shop.Name, error)
	// Touch moves an instance's SeenAt, if its owner, key and problem are as given.
	// Other nodes may see that some seconds later, and a crash may lose it.
	Touch(context.Context, shop.Name, shop.Instance) (bool, error)
	// Watch returns a channel that closes at the shop's next change of that kind.
	Watch(shop.Name, Change) (changed <-chan struct{}, stop func())
}

// A DueKind is a reason to look at a shop that nobody has asked about.
type DueKind int

// The reasons.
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

// The Vendor says whether keys work.
type Vendor interface {
	Probe(context.Context, shop.Account, apikey.Key, shop.Priority) shop.ProbeResult
	// Reach fails unless the vendor itself has answered within maxAge.
	Reach(ctx context.Context, account shop.Account, maxAge time.Duration) error
}

// A Store is a provider, and the part of it that shops may use.
type Store struct {
	providers.Provider
	Prefix string
}

// An Issuer makes a shop a new key, which may kill its old one.
type Issuer struct {
	Timeout time.Duration
	// Issue may return a key together with an error. Unless the error wraps
	// ErrNotSent, the call may have been carried out.
	Issue func(context.Context, IssueRequest) (Issued, error)
}

// Issued is what came of a call: a new key, and the vendor's id for it if that is known.
type Issued struct {
	Key apikey.Key
	ID  shop.KeyID

	Warnings []string
}

// A KeyAPI is a vendor's own way to list, make and revoke keys, and to say what one may do. Its
// errors, and an Issuer's, say how long to wait as a store's do: see [providers.Wait].
type KeyAPI interface {
	// Create is as an Issuer's Issue.
	Create(context.Context, IssueRequest) (Issued, error)
	// List says of each entry which of the known keys end as it does.
	List(ctx context.Context, account shop.Account, with Credentials, known []apikey.Key) (*shop.Listing, error)
	// Revoke names a key by its id or by itself, as the profile says.
	Revoke(ctx context.Context, account shop.Account, id shop.KeyID, key apikey.Key, with Credentials) error
	// Rights reads the profile's probe.rights.
	Rights(context.Context, shop.Account, apikey.Key) (vendors.Rights, error)
	// Status returns the status that a key gets from a GET, unless that says nothing about the key.
	Status(ctx context.Context, account shop.Account, key apikey.Key, path string) (int, error)
}

// Credentials are the keys that a call to manage keys may need, beside a secret in the profile.
type Credentials struct {
	Own apikey.Key // the shop's
	// Manager is the key of the shop that the profile names, and ManagerSend how that shop's vendor takes it.
	Manager     apikey.Key
	ManagerSend vendors.Send
}

// An IssueRequest is what an issuer is told.
type IssueRequest struct {
	Shop shop.Name `json:"shop"`
	shop.Account
	Rotation shop.RotationID `json:"rotation"`

	Vendor *vendors.Profile `json:"-"` // says what the new key looks like
	Label  shop.Label       `json:"-"` // a name for it that no earlier call has used

	// These are only for the vendor's own call.
	With   Credentials    `json:"-"`
	Rights vendors.Rights `json:"-"` // of the current key
	NewKey apikey.Key     `json:"-"` // where Keyrelay chooses it
}
