package shop

import (
	"slices"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/vendors"
)

// A Listing is the vendor's list of an account's keys. It has those of people, of other shops
// and of other installations too, so an entry counts as the shop's only on a match that is unique.
type Listing struct {
	Entries []*ListedKey
	More    bool // there are pages that were not read
	// Compared are the keys that each entry's last characters were held against.
	Compared []apikey.Fingerprint
}

// A ListedKey is one entry of a Listing.
type ListedKey struct {
	ID       KeyID
	Label    Label // in its name, if there is one
	HasEnd   bool  // the vendor shows its last characters
	EndsLike []apikey.Fingerprint
	LastUsed time.Time // zero for never
	Rights   vendors.Rights
	UseKnown bool // the entry has a value where the profile's last_used says
}

// Entry returns the entry of a key whose id is known, or nil.
func (l *Listing) Entry(k *Key) *ListedKey {
	if l == nil || k.ID == "" {
		return nil
	}
	return l.only(k, func(e *ListedKey) bool { return e.ID == k.ID })
}

// only returns the one entry that matches, among those whose last characters could be the key's.
func (l *Listing) only(k *Key, matches func(*ListedKey) bool) *ListedKey {
	if found := filter(l.Entries, func(e *ListedKey) bool { return matches(e) && !l.contradicts(e, k) }); len(found) == 1 {
		return found[0]
	}
	return nil
}

func (l *Listing) contradicts(e *ListedKey, k *Key) bool {
	return e.HasEnd && slices.Contains(l.Compared, k.Fingerprint) && !slices.Contains(e.EndsLike, k.Fingerprint)
}

// Identify returns a key's entry, by its id, its label or its last characters.
func (l *Listing) Identify(k *Key) *ListedKey {
	if e := l.Entry(k); e != nil || l.More && k.Label == "" {
		return e
	} else if e := l.only(k, func(e *ListedKey) bool { return e.Label == k.Label }); e != nil && k.Label != "" {
		return e
	}
	return l.only(k, func(e *ListedKey) bool { return slices.Equal(e.EndsLike, []apikey.Fingerprint{k.Fingerprint}) })
}

// isWhole reports whether a key's absence from a list means anything. A vendor may have pages that it
// does not announce, or show the credential another account, so the list must have the current key.
func (s *Shop) isWhole(l *Listing) bool {
	return !l.More && (s.Key.Status == KeyNone || l.Identify(s.Key) != nil)
}

// isUnlisted reports whether a list shows that a key no longer exists.
func (s *Shop) isUnlisted(k *Key, l *Listing) bool {
	return l != nil && k.ID != "" && s.isWhole(l) && !slices.ContainsFunc(l.Entries, func(e *ListedKey) bool { return e.ID == k.ID })
}

// RecordListing takes a list of the account's keys.
func (u *Update) RecordListing(l *Listing) {
	if l != nil {
		u.learnIDs(l)
		u.findKeysMadeSinceBackup(l)
	}
}

// learnIDs gives each key the id that the vendor lists for it, and drops one that is listed as another key's.
func (u *Update) learnIDs(l *Listing) {
	whole := u.isWhole(l)
	for _, k := range u.Keys {
		if k.State == Dead || k.State == Requested {
			continue
		}
		if slices.ContainsFunc(l.Entries, func(e *ListedKey) bool { return e.ID == k.ID && l.contradicts(e, k) }) {
			k.ID = ""
		}
		if e := l.Identify(k); e != nil && k.ID == "" && (whole || k.Label != "" && e.Label == k.Label) {
			k.ID = e.ID
		}
	}
}

// findKeysMadeSinceBackup takes on the listed keys that this shop asked for in the time that a
// restore has undone. Who was given them is not on record, so a person decides on each.
func (u *Update) findKeysMadeSinceBackup(l *Listing) {
	if !u.ListUnsearched || u.FromBackup() || u.keyIn(Pending) != nil || u.Key.ID == "" {
		return
	}
	u.ListUnsearched = false
	for _, e := range l.Entries {
		known := slices.ContainsFunc(u.Keys, func(k *Key) bool { return k.ID == e.ID || k.Label == e.Label })
		if u.mayHaveAskedFor(e.Label) && !known {
			k := u.addKey(Orphaned)
			u.makeSpare(k, "it was made after the backup that the shop was restored from")
			k.ID, k.Label, k.Status, k.NeedsOrder = e.ID, e.Label, KeyAccepted, true
		}
	}
}

// recordPresence takes what a list shows of a key that cannot be probed, since Keyrelay lacks it.
func (u *Update) recordPresence(k *Key, l *Listing) {
	namesakes := slices.ContainsFunc(l.Entries, func(e *ListedKey) bool { return k.Label != "" && e.Label == k.Label })
	switch {
	case k.Fingerprint == "" && u.sharesID(k):
		u.markDead(k) // someone has handed that key in, so it has another record
	case l.Entry(k) != nil:
		k.Status = KeyAccepted
	case k.ID == "" && namesakes:
		k.Status, k.Problem = KeyAccepted, "the vendor lists several keys of that name"
	case !u.isWhole(l) || k.ID == "" && k.Label == "":
		k.Status, k.Problem = KeyUnknown, "it is not in the vendor's list, which may not be whole"
	case k.ID != "" || u.Key.Serial > k.Serial && u.isDue(k.AddedAt.Add(longestLag)):
		u.markDead(k)
	default:
		k.Status = KeyRejected // but the call may yet be carried out
	}
}

// ProbeWouldCountAsUse reports whether a spare key is to be left alone. A probe is a use of it, which
// would either pass for somebody else's or hide one. The list shows that the key exists.
func (s *Shop) ProbeWouldCountAsUse(k *Key, l *Listing, vendor *vendors.Profile) bool {
	trusted := k.Status == KeyAccepted && k.DoubtedAt.IsZero() && s.Key.Status == KeyAccepted
	return vendor.TracksUse() && trusted && k.State != Revoking && !k.Leaked && l != nil && l.Identify(k) != nil
}

// recordUse notes whether anyone has used a key since it was last listed. It compares the vendor's
// times with each other, so the vendor's clock need not agree with ours.
func (u *Update) recordUse(k *Key, e *ListedKey) {
	first := k.LastUse == nil
	if first {
		k.FreeSince = u.now // whatever came before is not known to have been quiet
	}
	switch {
	case e.LastUsed.IsZero():
	case first && k.Fingerprint == "", !first && !e.LastUsed.Equal(*k.LastUse):
		k.UsedAt = u.now
	}
	// A vendor that gives only the day shows no further use until that day is over.
	if dayEnd := e.LastUsed.Add(24 * time.Hour); isMidnight(e.LastUsed) && dayEnd.After(u.now) {
		k.UsedAt = u.now
	}
	k.LastUse = &e.LastUsed
	if k.UsedAt.Before(u.now) && u.isDue(k.UsedAt.Add(u.revocationWait())) {
		k.UsedAt = never
	}
}

func isMidnight(t time.Time) bool { return t.Equal(t.Truncate(24 * time.Hour)) }

// sharesID reports whether revoking a key by its id could hit another of the shop's keys, as
// at a vendor that replaces a key in place.
func (s *Shop) sharesID(k *Key) bool {
	return slices.ContainsFunc(s.Keys, func(other *Key) bool { return other != k && other.ID == k.ID && k.ID != "" })
}

// mayBeAnotherKey reports whether a key that Keyrelay never saw could be one that was handed in since.
func (s *Shop) mayBeAnotherKey(k *Key) bool {
	return k.Fingerprint == "" && slices.ContainsFunc(s.Keys, func(other *Key) bool {
		return other.Serial > k.Serial && other.State != Dead && other.ID == "" && other.Label == ""
	})
}
