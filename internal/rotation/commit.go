package rotation

import (
	"slices"

	"github.com/keyrelay/keyrelay/apikey"
)

// maxRetired bounds the earlier keys that a shop remembers by fingerprint.
const maxRetired = 100

// commit makes a rotation's key the current one. The transaction that it is part
// of is the atomic swap: from then on, no read returns an older key.
func (e *Engine) commit(s *Shop, r *Rotation, key apikey.Key, answer ProbeResult) {
	old := s.Key
	if answer.Verdict == KeyAccepted {
		s.Fallback = nil
		s.note(r, EntryProbe, "accepted by the vendor for %s", s.ShopID)
	} else {
		e.keepAsFallback(s)
		r.Forced = true
		r.warn("forced without the vendor's verdict: " + answer.Why)
		s.note(r, EntryProbe, "no verdict, overridden by force: %s", answer.Why)
	}
	if old.Generation > 0 {
		s.Retired = slices.Insert(s.Retired[:min(len(s.Retired), maxRetired-1)], 0, RetiredKey{old.Generation, old.Fingerprint})
	}
	s.Key = CurrentKey{
		Generation: old.Generation + 1, Fingerprint: r.Fingerprint, Status: answer.Verdict,
		Rotation: r.ID, Submitted: r.Submitted, ChangedAt: s.now, Sealed: r.Sealed,
	}
	if r.Forced {
		s.Key.Probe.retry(s.now, urgentBackOff, answer.RetryAfter)
	}
	for _, other := range s.Rotations {
		if other.State == AwaitingKey || other.State.spreading() {
			s.end(other, Superseded, "the key of rotation "+string(r.ID)+" took over")
		}
	}
	s.Calendar.Preflight, s.Calendar.Problem = Attempt{}, ""
	s.distribute(r)
	s.note(r, EntryCommit, "generation %d is current", r.Generation)
	s.notices = append(s.notices, s.rotated(r))
	e.keys.promote(s.Name, key)
}

// distribute sets the rotation of the current key to bring it to every location.
func (s *Shop) distribute(r *Rotation) {
	for _, l := range s.Locations {
		s.requireWrite(l)
	}
	r.State = Swapping
	r.Generation = s.Key.Generation
	r.Problem = ""
	r.ConsumerWarnings = nil
	r.Sealed = nil
	r.Probe = Attempt{}
}

// keepAsFallback seals the key that a forced one is about to replace. If it is
// not at hand, the swap seals it when it finds it in a location.
func (e *Engine) keepAsFallback(s *Shop) {
	if !s.HasUsableKey() {
		return
	}
	e.resealCurrent(s)
	if s.Key.Sealed != nil {
		s.addFallback(SealedKey{s.Key.Fingerprint, s.Key.Sealed})
	}
}

func (s *Shop) addFallback(key SealedKey) {
	if !slices.ContainsFunc(s.Fallback, func(k SealedKey) bool { return k.Fingerprint == key.Fingerprint }) {
		s.Fallback = append(s.Fallback, key)
	}
}
