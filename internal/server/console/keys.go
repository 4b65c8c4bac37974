package console

import (
	"slices"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/shop"
)

// maxKeysShown bounds the dead keys on a shop's page. The history below them has the rest.
const maxKeysShown = 8

// A keyRow is one of the keys that a shop has had.
type keyRow struct {
	Generation  int64
	Fingerprint apikey.Fingerprint
	State       string
	From, Until *time.Time // when it was current, as far as the page's rotations say
	HeldBy      []string
	Earlier     *client.EarlierKey // nil unless it may still work
}

// keysOverTime returns a shop's keys, newest first.
func keysOverTime(s *shop.Shop, seen client.Shop, history []client.Rotation) (rows []keyRow) {
	committed := func(generation int64) *time.Time {
		for _, r := range history {
			for _, entry := range r.Timeline {
				if r.Generation == generation && entry.Step == string(shop.EntryCommit) {
					return &entry.At
				}
			}
		}
		return nil
	}
	for _, fingerprint := range s.History() {
		generation := int64(s.GenerationOf(fingerprint))
		row := keyRow{Generation: generation, Fingerprint: fingerprint, State: "dead", From: committed(generation), Until: committed(generation + 1)}
		at := slices.IndexFunc(seen.EarlierKeys, func(k client.EarlierKey) bool { return k.Fingerprint == fingerprint })
		switch k := s.KeyOf(fingerprint); {
		case k == s.Key:
			row.State, row.From, row.HeldBy = "current", seen.KeyChangedAt, holdersOfCurrent(seen)
		case at >= 0:
			row.State, row.Earlier = "still works", &seen.EarlierKeys[at]
			if row.Earlier.Status != client.KeyAccepted {
				row.State = "may still work"
			}
			for _, holder := range *row.Earlier.Holders {
				if holder.Name != "" {
					row.HeldBy = append(row.HeldBy, holder.Name)
				}
			}
		case k.State != shop.Dead || len(rows) >= maxKeysShown:
			continue
		case k.Status != shop.KeyRejected:
			row.State = "no longer watched"
		}
		rows = append(rows, row)
	}
	return rows
}

// holdersOfCurrent names the locations and consumers that have been seen with the current key.
func holdersOfCurrent(s client.Shop) (names []string) {
	for _, l := range s.Locations {
		if l.State == client.LocationVerified || l.State == client.LocationWritten {
			names = append(names, l.Text())
		}
	}
	for _, c := range s.Consumers {
		if c.State == client.ConsumerConfirmed || slices.ContainsFunc(c.Instances, func(i client.Instance) bool { return i.Fingerprint == s.Fingerprint }) {
			names = append(names, c.Name)
		}
	}
	return names
}
