package metrics

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/keyrelay/keyrelay/internal/ledger"
	"github.com/keyrelay/keyrelay/internal/rotation"
)

func ofShop(name, help string) *prometheus.Desc {
	return prometheus.NewDesc("keyrelay_"+name, help, []string{"shop"}, nil)
}

var (
	keyAge           = ofShop("key_age_seconds", "Time since the key changed.")
	keyRejected      = ofShop("key_rejected", "1 if the vendor rejects the current key, and no rotation under way explains it.")
	dueIn            = ofShop("rotation_due_seconds", "Time until the next rotation; negative when it is overdue.")
	unfinished       = ofShop("rotation_unfinished_seconds", "Time since the oldest unfinished rotation received its key.")
	laggingLocations = ofShop("lagging_locations", "Locations that are not known to hold the current key.")
	laggingConsumers = ofShop("lagging_consumers", "Consumers that are running and have not confirmed the current key.")
	queueDepth       = prometheus.NewDesc("keyrelay_queue_depth", "Deliveries that have yet to succeed.", nil, nil)
	databaseUp       = prometheus.NewDesc("keyrelay_database_up", "1 if this scrape could read the database.", nil, nil)
)

// state collects the gauges.
type state struct {
	db  *ledger.Ledger
	now func() time.Time
}

func (state) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{keyAge, keyRejected, dueIn, unfinished, laggingLocations, laggingConsumers, queueDepth, databaseUp} {
		out <- desc
	}
}

func (s state) Collect(out chan<- prometheus.Metric) {
	out <- prometheus.MustNewConstMetric(databaseUp, prometheus.GaugeValue, oneIf(s.collect(out) == nil))
}

func (s state) collect(out chan<- prometheus.Metric) error {
	ctx, cancel := context.WithTimeout(context.Background(), 8*time.Second)
	defer cancel()
	depth, err := s.db.QueueDepth(ctx)
	if err != nil {
		return err
	}
	out <- prometheus.MustNewConstMetric(queueDepth, prometheus.GaugeValue, float64(depth))
	for shop, err := range s.db.AllShops(ctx) {
		if err != nil {
			return err
		}
		for desc, value := range gauges(shop, s.now()) {
			out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, string(shop.Name))
		}
	}
	return nil
}

func gauges(s *rotation.Shop, now time.Time) map[*prometheus.Desc]float64 {
	values := map[*prometheus.Desc]float64{}
	if due := s.NextRotation(); !due.IsZero() {
		values[dueIn] = due.Sub(now).Seconds()
	}
	for _, r := range s.Rotations {
		if r.State.Open() && !r.ReceivedAt.IsZero() && !s.Overtaken(r) {
			values[unfinished] = max(values[unfinished], now.Sub(r.ReceivedAt).Seconds())
		}
	}
	if s.Key.Generation == 0 {
		return values
	}
	values[keyAge] = now.Sub(s.Key.ChangedAt).Seconds()
	values[keyRejected] = oneIf(s.Key.Status == rotation.Rejected && s.Key.Reported)
	values[laggingLocations] = 0
	values[laggingConsumers] = 0
	for _, l := range s.Locations {
		values[laggingLocations] += oneIf(l.State != rotation.Verified && l.State != rotation.Written)
	}
	for _, c := range s.Consumers {
		values[laggingConsumers] += oneIf(!s.Standing(c, now).Settled())
	}
	return values
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
