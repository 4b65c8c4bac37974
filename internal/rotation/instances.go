package rotation

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/redact"
)

// instanceLife is how long an instance counts after its last heartbeat.
const instanceLife = 2 * time.Minute

// An Instance is one running copy of a consumer.
type Instance struct {
	Consumer    ConsumerName       `json:"-"`
	Name        string             `json:"name"`
	Owner       string             `json:"-"`
	Fingerprint apikey.Fingerprint `json:"fingerprint"`
	Generation  Generation         `json:"generation"`
	DelayMS     int64              `json:"delay_ms,omitempty"` // zero if it started on this key
	SeenAt      time.Time          `json:"seen_at"`
}

// Present reports whether an instance still counts.
func (i *Instance) Present(now time.Time) bool { return now.Before(i.SeenAt.Add(instanceLife)) }

// Ack records which key a consumer uses or, given a name, one instance of it.
func (e *Engine) Ack(ctx context.Context, shop ShopName, by Caller, name ConsumerName, instance string, key apikey.Fingerprint) error {
	beat := Instance{Consumer: name, Name: redact.Line(instance), Owner: by.Name, Fingerprint: key, SeenAt: e.Now().UTC()}
	if beat.Name != "" {
		if same, err := e.Ledger.Touch(ctx, shop, beat); same || err != nil {
			return err
		}
	}
	_, err := e.update(ctx, shop, func(s *Shop) error {
		c, err := s.consumerOf(by, name)
		if err != nil {
			return err
		}
		beat.Generation = s.generationOf(key)
		if beat.Generation == 0 {
			return badField("fingerprint", "is not that of a key of this shop")
		}
		if beat.Name == "" {
			s.confirm(c, beat.Generation)
			return nil
		}
		c.HasInstances = true
		return s.seeInstance(beat)
	})
	return err
}

func (s *Shop) seeInstance(beat Instance) error {
	if known := find(s.Instances, func(i *Instance) bool { return i.Consumer == beat.Consumer && i.Name == beat.Name }); known != nil {
		if beat.Generation == s.Key.Generation {
			beat.DelayMS = s.sinceReceived()
		}
		*known = beat
		return nil
	}
	s.Instances = slices.DeleteFunc(s.Instances, func(i *Instance) bool { return !i.Present(s.now) })
	if len(s.Instances) >= MaxInstances {
		return fmt.Errorf("%w: a shop has at most %d instances", ErrTooMany, MaxInstances)
	}
	s.Instances = append(s.Instances, &beat)
	return nil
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
