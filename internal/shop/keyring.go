package shop

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/internal/seal"
	"github.com/keyrelay/keyrelay/vendors"
)

// maxDead bounds the dead keys that a shop remembers. A key that may work is never forgotten.
const maxDead = 100

// A KeyID is the vendor's name for a key.
type KeyID string

// A Label is the name under which an issuer is asked for a key. No two calls have the same.
type Label string

// A SealedKey is a key at rest.
type SealedKey struct {
	Fingerprint apikey.Fingerprint
	Box         seal.Box
}

// A Key is the record of one key. It begins when the key is handed in, is found in a store or is
// asked for, since a call with no reply may have made one. It ends when the vendor shows that
// the key is dead.
type Key struct {
	Serial Serial    `json:"serial,omitempty"` // tells the record from others, even with no fingerprint
	State  KeyState  `json:"state"`
	Status KeyStatus `json:"status,omitempty"`

	Fingerprint apikey.Fingerprint `json:"fingerprint,omitempty"` // empty if Keyrelay never saw the key
	Generation  Generation         `json:"generation,omitempty"`  // the last that it was current as
	ID          KeyID              `json:"id,omitempty"`
	Label       Label              `json:"label,omitempty"`
	// Sealed is the key itself. The current key has it only while no store can be relied on for it.
	Sealed seal.Box `json:"sealed,omitempty"`

	Rotation  RotationID `json:"rotation,omitempty"`  // that asked for it, or made it current
	AddedAt   time.Time  `json:"added_at,omitzero"`   // when it was asked for, or first seen
	ChangedAt time.Time  `json:"changed_at,omitzero"` // when it became current
	Parent    Serial     `json:"parent,omitempty"`    // of the key with which it was asked for
	Worked    bool       `json:"worked,omitempty"`    // the vendor has accepted it at some time
	DoubtedAt time.Time  `json:"doubted_at,omitzero"` // when rejections began that are not believed yet
	// Leaked says that a person wants the key dead, whoever holds it.
	Leaked bool `json:"leaked,omitempty"`
	// LeftIn are the locations that were removed from the shop while they, or their pods, may have had the key.
	LeftIn []Address `json:"left_in,omitempty"`
	// Next is for the key's own step. For a key that is requested, it is when the call is given up.
	Next Attempt `json:"probe,omitzero"`

	whileCurrent
	whileSpare
}

// whileCurrent is the part of a Key that counts only while it is the current one.
type whileCurrent struct {
	ExpiresAt   time.Time      `json:"expires_at,omitzero"`   // as the vendor last stated it
	Rights      vendors.Rights `json:"rights,omitempty"`      // likewise
	SuspectedAt time.Time      `json:"suspected_at,omitzero"` // when a consumer last had it checked
	// Exposed says that an earlier key's revocation has begun, and this key has not been accepted since.
	Exposed   bool      `json:"exposed,omitempty"`
	ExposedAt time.Time `json:"exposed_at,omitzero"` // when the last such call was made

	RejectedAt  time.Time `json:"rejected_at,omitzero"`
	RejectedWhy string    `json:"rejected_why,omitempty"`
	Searched    bool      `json:"searched,omitempty"` // since its rejection, a check has looked for its successor
	Reported    bool      `json:"reported,omitempty"` // the channels know that it is rejected
	// Outages are the reports of instances that saw it die, and stopped before the next key came.
	Outages []OutageReport `json:"outages,omitempty"`
}

// whileSpare is the part of a Key that counts only while it is spare: see [Key.Spare].
type whileSpare struct {
	SpareAt    time.Time `json:"spare_at,omitzero"`
	Origin     string    `json:"origin,omitempty"`      // how it came to be orphaned
	NeedsOrder bool      `json:"needs_order,omitempty"` // it may be someone else's, so a person decides on it
	Forced     bool      `json:"forced,omitempty"`      // it counts as leaked by a person's order, and no rotation waits for its end
	ExaminedAt time.Time `json:"examined_at,omitzero"`
	Problem    string    `json:"problem,omitempty"` // why it has no verdict, or cannot be revoked

	// These are the holders that the shop's own records do not show.
	OtherShops   []Name     `json:"other_shops,omitempty"`
	IsCredential bool       `json:"is_credential,omitempty"`
	LastUse      *time.Time `json:"last_use,omitempty"` // as the vendor last listed it; nil until the wait begins
	UsedAt       time.Time  `json:"used_at,omitzero"`   // when LastUse was seen to change

	FreeSince time.Time `json:"free_since,omitzero"` // when the last known holder let go
	RevokeAt  time.Time `json:"revoke_at,omitzero"`
	WarnedAt  time.Time `json:"warned_at,omitzero"` // when the channels last heard of an absent holder
	LetGoAt   time.Time `json:"let_go_at,omitzero"` // when the holders that were absent then stop counting

	// These say what else the channels know.
	Announced   bool `json:"announced,omitempty"` // it is orphaned
	Stalled     bool `json:"stalled,omitempty"`   // it has waited a day, or keeps getting no verdict
	PersonAsked bool `json:"told,omitempty"`      // a person has to revoke it
}

// Spare reports whether a key may exist at the vendor, and is neither current nor on its way to that.
func (k *Key) Spare() bool { return k.State == Earlier || k.State == Orphaned || k.State == Revoking }

// IsOrphan reports whether a spare key is one that Keyrelay lacks, or that was never current.
func (k *Key) IsOrphan() bool { return k.Origin != "" }

// MayWork reports whether people should know of a spare key. The others look dead, and are
// watched until that is certain.
func (k *Key) MayWork() bool {
	switch {
	case !k.Spare():
		return false
	case k.Status == KeyRejected:
		return k.madeButNeverAccepted()
	}
	return k.Status == KeyAccepted || k.IsOrphan() || k.Problem != ""
}

// madeButNeverAccepted reports whether an issuer has returned a key that the vendor has yet to accept.
func (k *Key) madeButNeverAccepted() bool { return k.Label != "" && k.Fingerprint != "" && !k.Worked }

// Name is what commands call a key: its fingerprint or, if it has none, its label.
func (k *Key) Name() string { return cmp.Or(string(k.Fingerprint), string(k.Label)) }

func (k *Key) String() string {
	var details []string
	if k.Generation > 0 {
		details = append(details, fmt.Sprint("generation ", k.Generation))
	}
	if k.ID != "" {
		details = append(details, "id "+string(k.ID))
	}
	if len(details) == 0 {
		return "key " + k.Name()
	}
	return "key " + k.Name() + " (" + strings.Join(details, ", ") + ")"
}

// FindCurrentKey sets s.Key, which is not stored. The ledger calls it when it loads a shop.
func (s *Shop) FindCurrentKey() { s.Key = cmp.Or(s.keyIn(Current), &Key{Status: KeyNone}) }

// KeyNamed returns the key that [Key.Name] calls so, or nil.
func (s *Shop) KeyNamed(name string) *Key {
	return find(s.Keys, func(k *Key) bool { return k.Name() == name })
}

// KeyOf returns the record of a key, or nil if the shop has none.
func (s *Shop) KeyOf(fingerprint apikey.Fingerprint) *Key {
	return find(s.Keys, func(k *Key) bool { return k.Fingerprint == fingerprint && fingerprint != "" })
}

// Latest returns a key's record as it is in s, or nil. Seen is that record as a step saw it.
func (s *Shop) Latest(seen *Key) *Key {
	return find(s.Keys, func(k *Key) bool { return k.Serial == seen.Serial })
}

// IsSpare reports whether a key that was seen earlier is spare now.
func (s *Shop) IsSpare(seen *Key) bool { k := s.Latest(seen); return k != nil && k.Spare() }

func (s *Shop) keyIn(state KeyState) *Key {
	return find(s.Keys, func(k *Key) bool { return k.State == state })
}

// GenerationOf returns zero for a key that is not known to have been the shop's current one.
func (s *Shop) GenerationOf(fingerprint apikey.Fingerprint) Generation {
	if k := s.KeyOf(fingerprint); k != nil {
		return k.Generation
	}
	return 0
}

// SpareKeys returns the keys that are spare, oldest first.
func (s *Shop) SpareKeys() []*Key { return filter(s.Keys, (*Key).Spare) }

// PreviousKey returns the key that the current one replaced, if that is spare.
func (s *Shop) PreviousKey() *Key {
	return find(s.Keys, func(k *Key) bool { return k.Spare() && k.Generation > 0 && k.Generation == s.Key.Generation-1 })
}

// History returns the fingerprints of the keys that have been current, newest first.
func (s *Shop) History() (fingerprints []apikey.Fingerprint) {
	keys := filter(s.Keys, func(k *Key) bool { return k.Generation > 0 })
	slices.SortFunc(keys, func(a, b *Key) int { return cmp.Compare(b.Generation, a.Generation) })
	for _, k := range keys {
		fingerprints = append(fingerprints, k.Fingerprint)
	}
	return fingerprints
}

func (u *Update) addKey(state KeyState) *Key {
	k := &Key{Serial: u.nextSerial(), State: state, Status: KeyUnknown, AddedAt: u.now}
	u.Keys = append(u.Keys, k)
	return k
}

// makeSpare starts to watch a key. Origin is empty for an earlier key, and otherwise says
// why the key is orphaned.
func (u *Update) makeSpare(k *Key, origin string) {
	k.whileCurrent, k.whileSpare = whileCurrent{}, whileSpare{SpareAt: u.now, Origin: redact.Line(origin)}
	k.Next, k.DoubtedAt = Attempt{}, never
	k.moveTo(k.stateWhileKept())
}

func (k *Key) stateWhileKept() KeyState {
	if k.IsOrphan() {
		return Orphaned
	}
	return Earlier
}

// markDead keeps only what is needed to recognise a key, in a store or in the vendor's list.
func (u *Update) markDead(k *Key) {
	k.moveTo(Dead)
	*k = Key{Serial: k.Serial, State: Dead, Status: k.Status, Fingerprint: k.Fingerprint, Generation: k.Generation, Label: k.Label}
	dead := filter(u.Keys, func(k *Key) bool { return k.State == Dead })
	if k.Generation == 0 {
		u.forget(k)
	} else if len(dead) > maxDead {
		u.forget(dead[0])
	}
}

func (u *Update) forget(dead *Key) { u.Keys = filter(u.Keys, func(k *Key) bool { return k != dead }) }

// KeepOverwrittenKey takes a key that a location is about to lose, and reports whether the write
// may go ahead. It may not if the current key has been rejected meanwhile.
func (u *Update) KeepOverwrittenKey(key SealedKey, l *Location) (mayOverwrite bool) {
	switch k := u.KeyOf(key.Fingerprint); {
	case k == nil:
		k = u.addKey(Orphaned)
		u.makeSpare(k, fmt.Sprintf("it was found in %s, and a rotation overwrote it", l))
		k.Fingerprint, k.Sealed, k.NeedsOrder = key.Fingerprint, key.Box, true
		k.Status, k.Worked = KeyAccepted, true
	case k.Spare() && k.Sealed == nil:
		k.Sealed = key.Box
		if u.Key.Status == KeyRejected {
			k.examineNow()
		}
	}
	return u.Key.Status != KeyRejected
}

// examineNow cuts short whatever wait a spare key is in before its next step.
func (k *Key) examineNow() { k.ExaminedAt, k.Next.At = never, never }
