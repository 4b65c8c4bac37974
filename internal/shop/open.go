package shop

import (
	"cmp"
	"fmt"
	"slices"
)

// A Preflight is the result of checking that a new key could be probed and stored.
type Preflight struct {
	Warnings []string
	Problems []string
}

// Err returns a [PreflightError] if there are problems.
func (p Preflight) Err() error {
	if len(p.Problems) == 0 {
		return nil
	}
	return &PreflightError{p.Problems}
}

// Open opens a rotation, or takes the open one, after a preflight of the shop as seen. If
// the shop has an issuer, that is to be called. The caller has refused a failed
// preflight that was not forced.
func (u *Update) Open(seen *Shop, preflight Preflight, request Request) *Rotation {
	r := u.rotationByIssuer(seen)
	if request.AcceptRights || request.Force {
		r = cmp.Or(u.acceptRights(request), r)
	}
	if r == nil || request.Leaked && !r.State.Open() {
		r = u.openRotation(ByRequest, request)
		r.AcceptRights = request.AcceptRights
		u.recordPreflight(r, preflight)
	}
	if k := u.Latest(seen.Key); request.Leaked && k != nil && k.State != Dead {
		u.markLeaked(r, k)
	}
	return r
}

// markLeaked has a key revoked as soon as it is spare, and has a rotation wait for that.
func (u *Update) markLeaked(r *Rotation, k *Key) {
	if k.Status != KeyNone && (!r.Leaked || !k.Leaked) {
		r.Leaked, k.Leaked = true, true
		u.note(r, EntryRevoke, "%s has leaked, so its revocation will wait for nobody", k)
	}
}

// rotationByIssuer returns the rotation that a second call to the issuer would
// spoil: one whose key is on its way, or has come since seen was read.
func (s *Shop) rotationByIssuer(seen *Shop) *Rotation {
	switch {
	case s.Issuer == "":
		return nil
	case s.Key.Generation != seen.Key.Generation:
		return s.CurrentRotation()
	}
	return s.keyOnItsWay()
}

// openRotation returns the rotation that awaits a key, after opening one if none does.
func (u *Update) openRotation(trigger Trigger, request Request) *Rotation {
	r := u.rotationIn(AwaitingKey)
	if r == nil {
		r = u.newRotation(trigger, request)
		r.OpenedAhead = true
		if trigger == ByCheck {
			u.note(r, EntryOpened, "opened by a check, which found the key dead")
		} else {
			u.note(r, EntryOpened, "opened by %s", r.Starter())
		}
	}
	return r
}

// recordPreflight records a preflight that passed or was overridden, and so allows a call
// to the issuer.
func (u *Update) recordPreflight(r *Rotation, preflight Preflight) {
	r.Warnings, r.ConsumerWarnings = nil, u.consumerWarnings() // an earlier preflight's no longer count
	r.warn(slices.Concat(preflight.Warnings, preflight.Problems)...)
	if preflight.Err() == nil {
		r.PreflightAt = u.now
		u.note(r, EntryPreflight, "passed: the vendor and every location answer")
	} else {
		r.Forced, r.OverriddenAt = true, u.now
		u.note(r, EntryPreflight, "failed, and overridden by force")
	}
	if u.Issuer != "" {
		u.wantCall(r)
	}
}

// Cancel ends a rotation that awaits a key. If the schedule is due, it skips this
// turn. With Force it also ends one whose key awaits a verdict, and drops that key.
func (u *Update) Cancel(id RotationID, request Request) (*Rotation, error) {
	r := u.Rotation(id)
	switch {
	case r == nil:
		return nil, fmt.Errorf("%w; this one has ended", ErrNotCancellable)
	case r.State == AwaitingKey:
		u.cancelAwaiting(r, request.By)
	case r.State != Probing:
		return nil, fmt.Errorf("%w; this one is %s", ErrNotCancellable, r.State)
	case !request.Force:
		return nil, fmt.Errorf("%w; this one is probing, and its key may be the only copy of one that works. An admin can drop it with force", ErrNotCancellable)
	default:
		u.giveUpKey(r, ProbeResult{}, fmt.Sprintf("it was made for this shop, and %s dropped it", request.By))
		u.end(r, Cancelled, fmt.Sprintf("cancelled by %s with force, and key %s was dropped without a verdict", request.By, r.Fingerprint))
	}
	if r.Leaked {
		u.Key.Leaked = false // the order is withdrawn with its rotation
	}
	return r, nil
}

// Skip cancels the turn of the schedule that is due, even if preflight fails and so
// no rotation has opened for it. It returns the record of that turn.
func (u *Update) Skip(by Principal) (*Rotation, error) {
	if !u.scheduleIsDue() {
		return nil, fmt.Errorf("%w, and none is due", ErrNotCancellable)
	}
	r := u.openRotation(BySchedule, Request{By: System})
	u.cancelAwaiting(r, by)
	return r, nil
}

func (u *Update) cancelAwaiting(r *Rotation, by Principal) {
	why := fmt.Sprintf("cancelled by %s before a key came", by)
	if u.scheduleIsDue() {
		why += "; this turn of the schedule is skipped"
		u.Calendar.From = u.now
		if u.Key.ExpiresAt.After(u.now) {
			why += fmt.Sprintf(". The key expires on %s, so the next is due on %s", stamp(u.Key.ExpiresAt), stamp(u.NextRotation()))
		}
		u.Calendar.Preflight, u.Calendar.Problem = Attempt{}, ""
	}
	u.end(r, Cancelled, why)
}
