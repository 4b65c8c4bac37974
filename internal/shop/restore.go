package shop

import (
	"slices"

	"github.com/keyrelay/keyrelay/apikey"
)

// A database that comes back from a backup may name a key that has since been replaced.
// Its successor is then in the stores, and consumers have it. Three rules keep the old
// key from spreading again:
//
//  1. No location is owed the key, so none that holds a working key is overwritten, and a
//     check runs at once to adopt that key (MarkRestored).
//  2. Before the key is served, every location is read (NeedsEveryLocation).
//  3. If one of them may hold a successor, the key is withheld (MayHaveSuccessor).
//
// All three end when the vendor accepts the key, or another is committed.

// MarkRestored prepares a shop from a backup for stores that have moved on. It also drops
// a call to the issuer, which may have been made since.
func (u *Update) MarkRestored() {
	u.CheckAt = u.now
	u.Key.FromBackup = true
	for _, l := range u.Locations {
		l.Required = false
	}
	if u.Call != nil {
		u.endCall()
	}
}

// NeedsEveryLocation reports whether finding the key in one place is too little to serve it.
func (s *Shop) NeedsEveryLocation() bool { return s.Key.FromBackup }

// MayHaveSuccessor reports whether the locations, which now hold the given keys, suggest
// that the current key has been replaced. They do if one holds a key that the shop never
// had and none holds the current key. After a restore, one that holds the current key
// proves nothing, since it may have come from the backup too.
func (s *Shop) MayHaveSuccessor(held []apikey.Fingerprint) bool {
	unknown := slices.ContainsFunc(held, func(key apikey.Fingerprint) bool { return key != "" && s.GenerationOf(key) == 0 })
	return unknown && (s.Key.FromBackup || !slices.Contains(held, s.Key.Fingerprint))
}
