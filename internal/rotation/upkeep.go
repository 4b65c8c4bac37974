package rotation

import (
	"time"

	"github.com/keyrelay/keyrelay/internal/seal"
)

// Reseal passes every sealed thing of a shop through reseal.
func (s *Shop) Reseal(reseal func(seal.Box) (seal.Box, error)) (err error) {
	boxes := []*seal.Box{&s.Key.Sealed}
	for i := range s.Fallback {
		boxes = append(boxes, &s.Fallback[i].Box)
	}
	for _, r := range s.Rotations {
		boxes = append(boxes, &r.Sealed)
	}
	for _, c := range s.Consumers {
		boxes = append(boxes, &c.Webhook)
	}
	for _, box := range boxes {
		if *box, err = reseal(*box); err != nil {
			return err
		}
	}
	return nil
}

// MarkRestored prepares a shop from a backup for stores that have moved on. It is
// checked first, overwrites no key that works, and makes no call that may have
// been made since.
func (s *Shop) MarkRestored(now time.Time) {
	s.CheckAt = now.UTC()
	s.Key.FromBackup = true
	for _, l := range s.Locations {
		l.Required = false
	}
	if s.Call != nil {
		s.endCall()
	}
}
