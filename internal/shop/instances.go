package shop

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/redact"
)

// instanceLife is how long an instance counts as running after its last heartbeat.
const instanceLife = 2 * time.Minute

// An Instance is one copy of a consumer. Its name lasts across restarts. Its record outlives
// it for as long as it may hold a key that works.
type Instance struct {
	Consumer    ConsumerName       `json:"-"`
	Name        string             `json:"name"`
	Owner       Principal          `json:"-"`
	Fingerprint apikey.Fingerprint `json:"fingerprint"`
	Generation  Generation         `json:"generation"`
	DelayMS     int64              `json:"delay_ms,omitempty"` // zero if it started on this key
	Problem     string             `json:"problem,omitempty"`  // why it could not take a key
	SeenAt      time.Time          `json:"seen_at"`
	Stopped     bool               `json:"-"` // it has said so, and may have left the key in a file
}

// An InstanceName names an instance within a shop.
type InstanceName struct {
	Consumer ConsumerName `json:"consumer"`
	Instance string       `json:"instance"`
}

// Present reports whether an instance is known to be running.
func (i *Instance) Present(now time.Time) bool { return !i.Stopped && now.Before(i.absentSince()) }

// absentSince is when an instance stopped, or will count as silent unless it is heard from.
func (i *Instance) absentSince() time.Time {
	if i.Stopped {
		return i.SeenAt
	}
	return i.SeenAt.Add(instanceLife)
}

// An Ack is what a consumer, or one instance of it, says of itself.
type Ack struct {
	Consumer    ConsumerName
	Instance    string             // empty if it speaks for the whole consumer
	Fingerprint apikey.Fingerprint // of the key in use; empty if there is none yet
	Problem     string             // why it could not take a key
	Leaving     bool               // the instance is stopping
	Ephemeral   bool               // and leaves no copy of the key behind
	Refusal     *Refusal           // a call that this key may not make, or may again
	Outage      *Outage            // what the change to this key did to its requests
	Unended     *Outage            // what the death of this key has done to them, if the instance leaves before the next
	FileOnly    bool               // it has put the key in a file, and reloaded nothing
}

// AsInstance returns the instance as the acknowledgement describes it.
func (a Ack) AsInstance(by Principal, now time.Time) Instance {
	return Instance{
		Consumer: a.Consumer, Name: redact.Line(a.Instance), Owner: by,
		Fingerprint: a.Fingerprint, Problem: redact.Line(a.Problem), SeenAt: now.UTC(), Stopped: a.Leaving,
	}
}

// Acknowledge records which key a consumer or one of its instances uses, and how it fares.
func (u *Update) Acknowledge(by Caller, ack Ack) error {
	c, err := u.consumerOf(by, ack.Consumer)
	if err != nil {
		return err
	}
	if u.ownerLapsed(c) {
		c.passTo(by) // even to an admin, whose token is the one that the consumer now depends on
	}
	i := ack.AsInstance(by.Name, u.now)
	i.Generation = u.GenerationOf(i.Fingerprint)
	switch {
	case i.Fingerprint == "" && i.Problem == "" && !ack.Leaving:
		return BadField("fingerprint", "is needed, unless there is a problem or the instance is leaving")
	case i.Fingerprint != "" && u.KeyOf(i.Fingerprint) == nil:
		return BadField("fingerprint", "is not that of a key of this shop")
	case i.Name == "" && ack.Leaving:
		return BadField("instance", "is needed, to say which one is leaving")
	}
	u.recordOutage(i, ack.Outage)
	u.recordUnendedOutage(i, ack.Unended)
	if ack.FileOnly && i.Fingerprint == u.Key.Fingerprint {
		c.FileOnly = u.Key.Generation
	}
	u.recordRefusal(c, i, ack.Refusal)
	if i.Name == "" {
		u.acknowledgeConsumer(c, i)
		return nil
	}
	c.HasInstances, c.Left, c.Problem = true, false, ""
	if ack.Leaving && ack.Ephemeral {
		u.Instances = slices.DeleteFunc(u.Instances, i.is)
	} else if err := u.saveInstance(i); err != nil {
		return err
	}
	u.noteReturn(i, ack.Leaving && ack.Ephemeral)
	if !ack.Leaving {
		if u.Standing(c, u.now).State == ConsumerConfirmed {
			u.confirm(c, u.Key.Generation)
		}
		return nil
	}
	if len(u.instancesOf(c.Name, u.now)) == 0 {
		c.Left = true
		u.acknowledgeConsumer(c, i)
	} else if r := u.distribution(); i.Problem != "" && r != nil {
		r.warn(fmt.Sprintf("consumer %s: instance %s stopped without the key: %s", c.Name, i.Name, i.Problem))
	}
	return nil
}

// NoteRefusedAck remembers an acknowledgement that [Update.Acknowledge] has refused with
// ErrNotOwner. An instance repeats it every few seconds, so most repeats change nothing.
func (u *Update) NoteRefusedAck(by Principal, ack Ack) {
	switch c := u.Consumer(ack.Consumer); {
	case c == nil:
	case ack.Leaving && ack.Ephemeral && c.Refused.By == by:
		c.Refused = RefusedAck{}
	case c.Refused.By == c.Owner || u.now.Sub(c.Refused.At) >= instanceLife/4:
		c.Refused = RefusedAck{by, u.now}
	}
}

// hasRefusedInstance reports whether an instance is running whose acknowledgements are refused.
func (c *Consumer) hasRefusedInstance(now time.Time) bool {
	return c.Refused.By != c.Owner && now.Before(c.Refused.At.Add(instanceLife))
}

func (i *Instance) is(other *Instance) bool {
	return i.Consumer == other.Consumer && i.Name == other.Name
}

// acknowledgeConsumer takes an acknowledgement as the word of the whole consumer.
func (u *Update) acknowledgeConsumer(c *Consumer, i Instance) {
	c.Problem = i.Problem
	if i.Problem == "" && i.Name == "" && i.Generation < c.Generation {
		c.Generation, c.DelayMS = i.Generation, 0 // it has gone back to an earlier key
	} else if i.Problem == "" {
		u.confirm(c, i.Generation)
	}
}

func (u *Update) saveInstance(i Instance) error {
	switch known := find(u.Instances, i.is); {
	case known == nil && len(u.Instances) >= MaxInstances && !u.mergeAbsentInstances():
		return fmt.Errorf("%w: a shop has at most %d instances", ErrTooMany, MaxInstances)
	case known == nil:
		u.Instances = append(u.Instances, &i)
	case known.Fingerprint == i.Fingerprint || i.Fingerprint == "":
		// An instance that names no key has taken none since it started, and keeps what it had before.
		known.Owner, known.Problem, known.SeenAt, known.Stopped = i.Owner, i.Problem, i.SeenAt, i.Stopped
		known.Generation = max(known.Generation, i.Generation)
	default:
		if known.Present(u.now) && known.Generation > 0 && i.Generation == u.Key.Generation {
			i.DelayMS = u.sinceReceived()
		}
		*known = i
	}
	return nil
}

// mergeAbsentInstances makes room for a new instance, and reports whether there now is some. Absent instances of
// a consumer that are alike become one record, which holds their key for as long as any of them would.
func (u *Update) mergeAbsentInstances() bool {
	merged := map[Instance]*Instance{}
	u.Instances = slices.DeleteFunc(u.Instances, func(i *Instance) bool {
		kind := Instance{Consumer: i.Consumer, Fingerprint: i.Fingerprint, Problem: i.Problem, Stopped: i.Stopped}
		first := merged[kind]
		switch {
		case i.Present(u.now):
			return false
		case first == nil:
			merged[kind] = i
			return false
		}
		first.Name = strings.TrimSuffix(first.Name, " and others") + " and others"
		first.SeenAt = later(first.SeenAt, i.SeenAt)
		return true
	})
	return len(u.Instances) < MaxInstances
}

// reviewInstances has the current key's rotation name the absent instances that lack that key. It
// forgets those of them that can hold no key that works.
func (u *Update) reviewInstances() {
	r, spare := u.CurrentRotation(), u.SpareKeys()
	u.Instances = slices.DeleteFunc(u.Instances, func(i *Instance) bool {
		if r == nil || i.Present(u.now) || i.Fingerprint == u.Key.Fingerprint {
			return false
		}
		if name := (InstanceName{i.Consumer, i.Name}); i.Stopped {
			r.Stopped = withInstance(r.Stopped, name)
		} else {
			r.Silent = withInstance(r.Silent, name)
		}
		holds := func(k *Key) bool { return u.mayHave(i, k, u.now) }
		// One that fell silent during this rotation may have taken its key, so it stays for the next.
		if slices.ContainsFunc(spare, holds) || holds(u.Key) || u.pendingRotationOf(i.Fingerprint) != nil {
			return false
		}
		c := u.Consumer(i.Consumer)
		c.SeenAt = later(c.SeenAt, i.SeenAt)
		return true
	})
}

func withInstance(names []InstanceName, name InstanceName) []InstanceName {
	if len(names) >= MaxInstances || slices.Contains(names, name) {
		return names
	}
	return append(names, name)
}

// noteReturn has a rotation stop naming an instance that now has its key, or has ended with nothing left behind.
func (u *Update) noteReturn(i Instance, ended bool) {
	same := func(name InstanceName) bool { return name == InstanceName{i.Consumer, i.Name} }
	if r := u.CurrentRotation(); r != nil && (ended || i.Fingerprint == u.Key.Fingerprint) {
		r.Silent, r.Stopped = slices.DeleteFunc(r.Silent, same), slices.DeleteFunc(r.Stopped, same)
	}
}

// Turn says when an instance may restart for the current key. While the key that it has still works, the running
// instances of a consumer go in the order of their names. Ahead counts those before it that have yet to switch.
func (s *Shop) Turn(name InstanceName, now time.Time) (atOnce bool, ahead int) {
	var held *Key
	first := true
	for _, i := range s.instancesOf(name.Consumer, now) {
		switch {
		case i.Name == name.Instance:
			held = s.KeyOf(i.Fingerprint)
		case i.Name < name.Instance:
			first = false
			if i.Generation != s.Key.Generation && i.Problem == "" {
				ahead++
			}
		}
	}
	return first || held == nil || held.State != Earlier || held.Status != KeyAccepted || held.Leaked, ahead
}

// namesOf returns the names of those instances that are a consumer's.
func namesOf(consumer ConsumerName, instances []InstanceName) (names []string) {
	for _, i := range instances {
		if i.Consumer == consumer {
			names = append(names, i.Instance)
		}
	}
	return names
}

// instancesOf returns the instances of a consumer that are present.
func (s *Shop) instancesOf(name ConsumerName, now time.Time) (instances []Instance) {
	for _, i := range s.Instances {
		if i.Consumer == name && i.Present(now) {
			instance := *i
			// A key can come back as a later generation, and its holder has nothing to switch.
			if i.Fingerprint == s.Key.Fingerprint {
				instance.Generation = s.Key.Generation
			}
			instances = append(instances, instance)
		}
	}
	return instances
}
