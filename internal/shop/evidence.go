package shop

import (
	"cmp"
	"time"

	"github.com/keyrelay/keyrelay/vendors"
)

// A vendor's word on a key can be wrong for a while: a replica lags, or a fault has it refuse
// every key. A rejection that is believed too soon loses a key that works, or has a person
// replace one. This file decides, for every key, when a rejection counts.

const (
	// replicaLag is how long a vendor may reject a key that it has just accepted, or refuse all of a shop's keys.
	replicaLag = 15 * time.Second
	// pastedKeyGrace is how long a submitted key is tried again although it is rejected, where keys overlap.
	// It ends within the time that a request waits by default, so a mistyped key is still refused in that request.
	pastedKeyGrace = 8 * time.Second
	// issuerKeyGrace is the same for an issuer's key, which exists nowhere else.
	issuerKeyGrace = 5 * time.Minute
	// longestLag is how long a key that Keyrelay asked for is looked for, if the vendor has never shown it.
	longestLag = 24 * time.Hour
)

// A ProbeResult is what the vendor says of a key.
type ProbeResult struct {
	Status     KeyStatus
	OtherShop  bool           // the key is rejected for this shop, and works for another
	Owner      ID             // that other shop, if the vendor names it
	Refused    bool           // the reply has the status of a rejection, in words that the profile lacks
	ID         KeyID          // of a key that is accepted, if the vendor states it
	ExpiresAt  time.Time      // likewise
	Rights     vendors.Rights // likewise
	Why        string         // safe to show; empty for a key that is accepted
	RetryAfter time.Duration  // the least wait that the vendor asks for

	// Witness is the verdict on another of the shop's keys, between two refusals of this
	// one. It is empty if no other key was expected to work.
	Witness KeyStatus
}

// Uncorroborated reports whether the vendor refused a key while it did not accept the witness either.
func (r ProbeResult) Uncorroborated() bool { return r.Witness != "" && r.Witness != KeyAccepted }

// Witness returns the key that should work even if k is dead, or nil. K is nil for a key that was found in a store.
func (s *Shop) Witness(k *Key, vendor *vendors.Profile) *Key {
	overlap := vendor.KeysOverlap()
	switch {
	case k == nil || k.State == Pending:
		if overlap && s.Key.Status == KeyAccepted {
			return s.Key
		}
	case k.Spare() && s.Key.Status != KeyNone:
		return s.Key
	case k.State == Current && overlap && k.Status == KeyAccepted:
		return cmp.Or(s.newestEarlierKey(true), s.newestEarlierKey(false))
	}
	return nil
}

// keepPendingKeyUntil returns how long a submitted key is tried again after a rejection.
func (u *Update) keepPendingKeyUntil(r *Rotation, rejection ProbeResult) time.Time {
	switch {
	case rejection.OtherShop:
		return never
	case !r.KeepUntil.IsZero() || rejection.Uncorroborated():
		return r.ReceivedAt.Add(issuerKeyGrace)
	case u.vendor().KeysOverlap() && r.Trigger != ByFallback:
		return r.ReceivedAt.Add(pastedKeyGrace)
	}
	return never
}

// doubtCurrentKeyUntil returns the time before which a rejection of the current key does not count. Where
// a person's click kills the old key, it counts at once: they may just have clicked again.
func (u *Update) doubtCurrentKeyUntil(rejection ProbeResult) time.Time {
	switch k := u.Key; {
	case rejection.OtherShop || k.Status != KeyAccepted:
		return never
	case k.Exposed && k.Parent != 0:
		return never // the revocation of its parent explains it
	case rejection.Uncorroborated():
		return k.DoubtedAt.Add(replicaLag)
	case k.Label != "" || u.vendor().KeysOverlap():
		return k.AddedAt.Add(replicaLag)
	}
	return never
}

// showsSpareKeyDead reports whether a probe counts as a rejection of a spare key. Once someone has
// set about revoking the key, a refusal in other words than the profile's counts too.
func (u *Update) showsSpareKeyDead(k *Key, result ProbeResult) bool {
	rejected := result.Status == KeyRejected && !result.OtherShop || result.Refused && (k.State == Revoking || k.Leaked)
	return rejected && !result.Uncorroborated()
}

// forgetSpareKeyAt returns when the rejections of a spare key have lasted long enough to end its record.
func (u *Update) forgetSpareKeyAt(k *Key) time.Time {
	switch {
	case k.Leaked || k.State == Revoking:
		return never
	case !u.vendor().KeysOverlap() && u.Key.Serial > k.Serial:
		return never // the current key was expected to kill it
	case k.madeButNeverAccepted():
		return k.AddedAt.Add(longestLag)
	}
	return k.AddedAt.Add(issuerKeyGrace)
}
