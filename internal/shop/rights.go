package shop

import (
	"fmt"
	"time"

	"github.com/keyrelay/keyrelay/vendors"
)

// A rotation must not change what a key may do. While the old key works, a new one that differs from
// it waits as a pending key, until it no longer differs or a person accepts the difference.

// A Comparison is what a new key may do, held against the current one.
type Comparison struct {
	Difference string // empty if there is none
	Problem    string // why the two could not be compared
	RetryAfter time.Duration
}

// ComparesRights reports whether a rotation's key has to be compared with the current one before its commit.
func (s *Shop) ComparesRights(r *Rotation, vendor *vendors.Profile) bool {
	chosen := r.Trigger != ByAdoption && r.Trigger != ByFallback
	return chosen && s.HasUsableKey() && r.Fingerprint != s.Key.Fingerprint && (vendor.ReadsRights() || len(vendor.Probe.Also) > 0)
}

// stopsForRights takes the comparison of a key that the vendor has accepted, and reports whether its rotation has to wait.
func (u *Update) stopsForRights(r *Rotation, found SubmittedProbe) bool {
	compared := found.Compared
	switch {
	case compared == nil && r.RightsDiffer:
		r.warn(r.Problem) // the old key has died since
	case compared == nil:
		// The old key is dead, so stopping would only prolong the outage. What it could do may be on record.
		if before := u.Key.Rights; before != "" && found.Rights != "" && before.Difference(found.Rights) != "" {
			r.warn("the new key " + before.Difference(found.Rights))
		}
	case *compared == Comparison{}:
		u.note(r, EntryProbe, "the new key may do what the old one may")
	case r.AcceptRights || r.Force:
		r.warn(fmt.Sprintf("accepted, although the new key %s%s", compared.Difference, compared.Problem))
	case compared.Difference != "" || !r.RightsDiffer && r.Probe.Failures >= failuresBeforeReport:
		u.stopForRights(r, compared)
		return true
	default:
		u.probeAgain(r, ProbeResult{Why: "the new key " + compared.Problem, RetryAfter: compared.RetryAfter}, false)
		return true
	}
	r.RightsDiffer = false
	return false
}

func (u *Update) stopForRights(r *Rotation, compared *Comparison) {
	u.noteProblem(r, EntryProbe, "the new key "+compared.Difference+compared.Problem)
	r.Probe.retry(u.now, routineBackOff, probeWait(compared.RetryAfter))
	first := !r.RightsDiffer
	if r.RightsDiffer, r.Stuck, r.Stalled = true, true, true; first {
		u.raise(EventRotationStalled, r, "%s", r.Summary())
	}
}

// StoppedByRights reports whether a rotation waits for a person to accept its key's rights.
func (s *Shop) StoppedByRights() bool { return find(s.Rotations, (*Rotation).StoppedByRights) != nil }

// StoppedByRights reports whether the rotation waits for a person to accept its key's rights.
func (r *Rotation) StoppedByRights() bool { return r.State == Probing && r.RightsDiffer }

// acceptRights has the latest rotation that was stopped by its key's rights go on, and returns it or nil.
func (u *Update) acceptRights(request Request) (r *Rotation) {
	if stopped := filter(u.Rotations, (*Rotation).StoppedByRights); len(stopped) > 0 {
		r = stopped[len(stopped)-1]
		u.acceptRightsOf(r, request.By)
	}
	return r
}

func (u *Update) acceptRightsOf(r *Rotation, by Principal) {
	r.AcceptRights, r.RightsDiffer, r.Stuck, r.Probe = true, false, false, Attempt{}
	u.note(r, EntryProbe, "%s accepts the new key's rights", by)
}
