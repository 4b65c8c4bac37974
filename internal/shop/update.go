package shop

import (
	"cmp"
	"slices"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/seal"
	"github.com/keyrelay/keyrelay/vendors"
)

// Lease is how long a step may run before it is started again. It is therefore also
// how long the work of a node that has died waits for another.
const Lease = 20 * time.Second

// Settings are the parts of the server's configuration that the rules depend on.
type Settings struct {
	Vendors        map[EnvironmentName]*vendors.Profile
	VendorNames    map[EnvironmentName]VendorName
	IssuerTimeouts map[IssuerName]time.Duration
	Channels       []ChannelName
	CheckInterval  time.Duration
	HolderTimeout  time.Duration        // how long a holder that is absent is waited for
	Credentials    []apikey.Fingerprint // of the profiles' create.credential
	Reminders      []time.Duration      // ahead of a rotation that needs a person
}

// VendorOf returns the vendor of an environment. A shop outlives its environment's entry in the
// configuration, and then gets a profile that fits no key, makes no call and gives no key up for dead.
func (s Settings) VendorOf(environment EnvironmentName) *vendors.Profile {
	return cmp.Or(s.Vendors[environment], missingVendor)
}

var missingVendor = &vendors.Profile{Title: "the vendor", Instructions: "the button that makes a new API key", Revoke: &vendors.Revoke{}}

func (s Settings) isCredential(key apikey.Fingerprint) bool {
	return key != "" && slices.Contains(s.Credentials, key)
}

// VendorTimeout bounds a call that has the vendor make a key.
const VendorTimeout = 30 * time.Second

// IssuesByProfile reports whether a shop's keys come from its profile's "create".
func (s Settings) IssuesByProfile(issuer IssuerName) bool {
	_, configured := s.IssuerTimeouts[issuer]
	return issuer == VendorIssuer && !configured
}

// IssuerTimeout returns how long a call to an issuer may take.
func (s Settings) IssuerTimeout(issuer IssuerName) time.Duration {
	return cmp.Or(s.IssuerTimeouts[issuer], VendorTimeout)
}

// An Update is one transaction's change to a shop, made at one instant.
type Update struct {
	*Shop

	// These say what the update has done, for logs and metrics.
	Notes  []Note
	Events []Event
	Ended  []*Rotation

	now      time.Time
	settings Settings
	steps    []Step
}

// A Note is an entry that an update has added to a rotation's timeline.
type Note struct {
	Rotation RotationID
	Entry
}

// Begin starts an update, which changes s in place.
func (s *Shop) Begin(now time.Time, settings Settings) *Update {
	return &Update{Shop: s, now: now.UTC(), settings: settings}
}

func (u *Update) vendor() *vendors.Profile { return u.settings.VendorOf(u.Environment) }

// A Step is work that needs the outside world.
type Step struct {
	Kind     StepKind
	Rotation *Rotation // for PrepareCall and ProbeSubmittedKey
	Location *Location // for SyncLocation and SurveyPods
	Key      *Key      // for CallIssuer, ExamineKey and RevokeKey
}

// A StepKind says what a Step does. Every kind but CallIssuer may safely run twice.
type StepKind string

// The kinds of step, each with the method that takes its result.
const (
	OpenScheduled     StepKind = "open scheduled"      // RecordScheduledPreflight
	PrepareCall       StepKind = "prepare call"        // RecordCallPrepared
	CallIssuer        StepKind = "call issuer"         // RecordCall
	ProbeSubmittedKey StepKind = "probe submitted key" // RecordSubmittedProbe
	ProbeForcedKey    StepKind = "probe forced key"    // RecordForcedProbe
	SyncLocation      StepKind = "sync location"       // RecordSync
	SurveyPods        StepKind = "survey pods"         // RecordSurvey
	VerifyRotation    StepKind = "verify rotation"     // RecordVerification
	ExamineKey        StepKind = "examine key"         // RecordExamination
	RevokeKey         StepKind = "revoke key"          // RecordRevocation
)

// Advance ends an update. It moves the shop as far as it can go without I/O, and returns
// the steps that would take it further, to be run after the commit.
//
// Each step that it returns is leased: Advance does not return it again until its result
// has been recorded or the lease has run out. So recovery from a crash is the same code as
// a first try, and advancing a shop twice changes nothing.
func (u *Update) Advance() []Step {
	if u.Deleted {
		u.tellChannels()
		return nil
	}
	u.WakeAt, u.Busy = never, false
	u.Vendor = cmp.Or(u.settings.VendorNames[u.Environment], u.Vendor)
	u.reviewInstances()
	u.dropOldRefusals()

	u.goBack()
	u.advanceCall()
	u.probeKeys()
	u.syncLocations()
	u.surveyPods()
	if r := u.CurrentRotation(); r != nil && r.State.distributing() {
		u.advanceRotation(r)
	} else if r != nil && r.State == Done && u.HasUsableKey() {
		u.updateLateReceipts(r)
	}
	u.advanceSpareKeys()
	u.reportDeadKey()
	u.withdrawAlarm()
	u.followSchedule()
	u.reportStalls()

	if u.Key.Status != KeyUnknown && !u.NeedsSealedKey() && u.pendingRotationOf(u.Key.Fingerprint) == nil {
		u.Key.Sealed = nil // the stores are the key's home
	}
	u.tellChannels()
	return u.steps
}

func (u *Update) tellChannels() {
	for _, event := range u.Events {
		for _, channel := range u.settings.Channels {
			u.Outbox = append(u.Outbox, newDelivery(event, "", channel))
		}
	}
}

func (u *Update) probeKeys() {
	for _, r := range u.Rotations {
		if r.State == Probing {
			u.lease(&r.Probe, Step{Kind: ProbeSubmittedKey, Rotation: r})
		}
	}
	if u.Key.Status == KeyUnknown {
		u.lease(&u.Key.Next, Step{Kind: ProbeForcedKey})
	}
}

func (u *Update) syncLocations() {
	for _, l := range u.Locations {
		// Drift that a check left alone waits for the next check, unless the store may delete the secret before that.
		wanted := l.State == LocationPending || l.State == LocationFailing || l.State == LocationDrifted && (l.Required || l.Vanishes)
		expiring := l.State == LocationVerified && !l.RenewAt.IsZero() && !u.waitUntil(l.RenewAt)
		if expiring || wanted && u.HasUsableKey() {
			u.lease(&l.Sync, Step{Kind: SyncLocation, Location: l})
		}
	}
}

// advanceRotation takes the rotation of the current key from swapping to done.
func (u *Update) advanceRotation(r *Rotation) {
	r.Locations = r.Locations[:0]
	for _, l := range u.Locations {
		r.Locations = append(r.Locations, l.LocationStatus)
	}
	confirmed := u.updateReceipts(r) && !slices.ContainsFunc(u.Locations, func(l *Location) bool { return l.Awaits != "" })
	if r.Leaked {
		// It waits for no laggard, and ends when the leaked key does.
		confirmed = u.noteLeakedKeys(r) && (confirmed || !u.waitUntil(u.Key.ChangedAt.Add(leakGrace)))
	}
	if u.SomeLocationLacksKey() {
		r.moveTo(Swapping)
		return
	}
	r.moveTo(Notifying)
	if !r.Verified {
		u.lease(&r.Probe, Step{Kind: VerifyRotation})
	} else if confirmed {
		u.end(r, Done, "")
	}
}

// noteLeakedKeys has a rotation say which leaked keys it waits for, and reports whether all are dead.
func (u *Update) noteLeakedKeys(r *Rotation) (allDead bool) {
	r.Problem = ""
	for _, k := range u.SpareKeys() {
		if k.Leaked && !k.Forced {
			r.Problem = sentences("the leaked "+k.String()+" may still work", u.Explain(k, u.now))
		}
	}
	return r.Problem == ""
}

// stallAfter is how long a rotation may take before the channels hear of it.
const stallAfter = 5 * time.Minute

func (u *Update) reportStalls() {
	for _, r := range u.Rotations {
		at := r.ReceivedAt.Add(stallAfter)
		if r.State == Probing {
			at = later(at, r.KeepUntil.Add(2*time.Minute)) // giving up an issuer's key is reported by itself
		}
		if r.State.Open() && r.State != AwaitingKey && !r.Stalled && !u.waitUntil(at) {
			r.Stalled = true
			u.raise(EventRotationStalled, r, "The rotation is unfinished after five minutes. %s", r.Summary())
		}
	}
}

func (u *Update) isDue(at time.Time) bool { return !at.After(u.now) }

// wakeAt has the shop advanced again at a time, unless that has passed.
func (u *Update) wakeAt(at time.Time) {
	if !u.isDue(at) && (u.WakeAt.IsZero() || at.Before(u.WakeAt)) {
		u.WakeAt = at
	}
}

// waitUntil is wakeAt, and reports whether there is anything left to wait for.
func (u *Update) waitUntil(at time.Time) (waiting bool) {
	u.wakeAt(at)
	return !u.isDue(at)
}

// lease asks for a step, unless it is under way or backing off.
func (u *Update) lease(a *Attempt, step Step) {
	u.Busy = true
	if !u.waitUntil(a.At) {
		a.At = u.now.Add(Lease)
		u.wakeAt(a.At)
		u.steps = append(u.steps, step)
	}
}

// DropLeases lets every unfinished step start again at once, as after a restart. A call to
// an issuer may be another node's, so it counts as interrupted only if this node is alone.
func (u *Update) DropLeases(alone bool) {
	u.Calendar.Preflight.At = never
	for _, r := range u.Rotations {
		r.Probe.At = never
		if r.Call != nil && r.Call.Next.Failures == 0 {
			r.Call.Next.At = never // a wait after a failure may be the vendor's, and is kept to
		}
	}
	for _, l := range u.Locations {
		l.Sync.At = never
		if l.Rollout != nil {
			l.Rollout.Survey.At = never
		}
	}
	for _, k := range u.Keys {
		if k.State != Requested || alone {
			k.Next.At = never
		}
	}
}

// Reconsider has the spare keys examined again, since the profile may have changed.
func (u *Update) Reconsider() {
	for _, k := range u.SpareKeys() {
		k.examineNow()
	}
}

func (u *Update) nextSerial() Serial {
	u.Serial++
	return u.Serial
}

// Reseal passes every sealed thing of a shop through reseal.
func (u *Update) Reseal(reseal func(seal.Box) (seal.Box, error)) (err error) {
	var boxes []*seal.Box
	for _, k := range u.Keys {
		boxes = append(boxes, &k.Sealed)
	}
	for _, c := range u.Consumers {
		boxes = append(boxes, &c.Webhook)
	}
	for _, box := range boxes {
		if *box, err = reseal(*box); err != nil {
			return err
		}
	}
	return nil
}
