package shop

import (
	"slices"
	"time"
)

// An Outage is what the death of a key did to requests, as one instance or all saw it.
type Outage struct {
	DeadMS  int64 `json:"dead_ms"`
	Held    int   `json:"held"`
	Failed  int   `json:"failed"`
	Waiting int   `json:"waiting,omitempty"`
}

// An OutageReport is one instance's latest account of the outage that a rotation ended.
type OutageReport struct {
	Consumer ConsumerName `json:"consumer"`
	Instance string       `json:"instance,omitempty"`
	Outage
}

// recordOutage keeps an instance's report with the rotation of the key that it now has.
func (u *Update) recordOutage(i Instance, outage *Outage) {
	r := u.CurrentRotation()
	if outage == nil || r == nil || i.Fingerprint != u.Key.Fingerprint {
		return
	}
	report := OutageReport{i.Consumer, i.Name, *outage}
	if *outage == (Outage{}) {
		report.Instance = "" // one entry stands for all the instances that saw nothing
	}
	at := slices.IndexFunc(r.Outages, func(o OutageReport) bool { return o.Consumer == report.Consumer && o.Instance == report.Instance })
	if at >= 0 {
		r.Outages[at] = report
	} else if len(r.Outages) < MaxInstances {
		r.Outages = append(r.Outages, report)
	}
}

// recordUnendedOutage keeps the report of an instance that stops while its key is dead, for the rotation that replaces
// that key. A job may fail so at each start, so all of a consumer's such reports are added up.
func (u *Update) recordUnendedOutage(i Instance, outage *Outage) {
	reports := &u.Key.Outages
	switch r := u.CurrentRotation(); {
	case outage == nil:
		return
	case i.Fingerprint == u.Key.Fingerprint:
	case r != nil && i.Generation == u.Key.Generation-1:
		reports = &r.Outages
	default:
		return
	}
	const stopped = "those that stopped"
	if at := slices.IndexFunc(*reports, func(o OutageReport) bool { return o.Consumer == i.Consumer && o.Instance == stopped }); at >= 0 {
		(*reports)[at].Outage = (*reports)[at].plus(*outage)
	} else {
		*reports = append(*reports, OutageReport{i.Consumer, stopped, *outage})
	}
}

func (o Outage) plus(other Outage) Outage {
	return Outage{max(o.DeadMS, other.DeadMS), o.Held + other.Held, o.Failed + other.Failed, o.Waiting + other.Waiting}
}

// Outage returns the longest time that any instance saw the key dead, and the sums of their
// counts. It returns nil if none has reported.
func (r *Rotation) Outage() *Outage {
	if len(r.Outages) == 0 {
		return nil
	}
	var all Outage
	for _, o := range r.Outages {
		all = all.plus(o.Outage)
	}
	return &all
}

// Uncounted names, in a sentence, the running consumers that Outage says nothing about.
func (r *Rotation) Uncounted() string {
	var names []string
	for _, c := range r.Consumers {
		if !c.stopped() && !slices.ContainsFunc(r.Outages, func(o OutageReport) bool { return o.Consumer == c.Name }) {
			names = append(names, string(c.Name))
		}
	}
	if len(names) == 0 {
		return ""
	}
	return "This does not count " + named("consumer", names) + "."
}

// PersonRotating reports whether a person may be between the click and the paste, or the
// key that they pasted is being probed.
func (s *Shop) PersonRotating(now time.Time) bool {
	return slices.ContainsFunc(s.Rotations, func(r *Rotation) bool {
		awaited := r.State == AwaitingKey && !r.Issuing || r.State == Probing && r.KeepUntil.IsZero() && !r.Stuck
		return awaited && now.Sub(r.readyAt()) < PasteWindow
	})
}
