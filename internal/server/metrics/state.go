package metrics

import (
	"cmp"
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/keyrelay/keyrelay/internal/server/ledger"
	"github.com/keyrelay/keyrelay/internal/shop"
)

func ofShop(name, help string) *prometheus.Desc {
	return prometheus.NewDesc("keyrelay_"+name, help, []string{"shop"}, nil)
}

var (
	keyAge           = ofShop("key_age_seconds", "Time since the key changed.")
	keyRejected      = ofShop("key_rejected", "1 if the vendor rejects the current key, and no rotation under way explains it.")
	keyExpiry        = ofShop("key_expiry_seconds", "Time until the key expires, if the vendor states that.")
	earlierKeys      = ofShop("earlier_keys", "Keys that have been replaced and may still work.")
	orphanedKeys     = ofShop("orphaned_keys", "Keys that may work at the vendor, and that Keyrelay lacks or never put to use.")
	dueIn            = ofShop("rotation_due_seconds", "Time until the next rotation; negative when it is overdue.")
	unfinished       = ofShop("rotation_unfinished_seconds", "Time since the oldest unfinished rotation received its key.")
	laggingLocations = ofShop("lagging_locations", "Locations that are not known to hold the current key.")
	laggingConsumers = ofShop("lagging_consumers", "Consumers that are running and have not confirmed the current key.")
	outageLength     = ofShop("outage_seconds", "How long consumers saw the previous key dead, before the current one came.")
	outageHeld       = ofShop("outage_held_requests", "Requests that were held in that time.")
	outageFailed     = ofShop("outage_failed_requests", "Requests that failed in that time.")
	consumerTrouble  = prometheus.NewDesc("keyrelay_consumer_trouble", "1 for a consumer that Keyrelay cannot vouch for.", []string{"shop", "consumer", "reason"}, nil)
	tokenExpiring    = prometheus.NewDesc("keyrelay_consumer_token_expiring_seconds", "Time left to a consumer's token that will expire before the next rotation.", []string{"shop", "consumer"}, nil)
	channelFailing   = prometheus.NewDesc("keyrelay_channel_failing", "1 if the last delivery to a channel failed.", []string{"channel"}, nil)
	queueDepth       = prometheus.NewDesc("keyrelay_queue_depth", "Deliveries that have yet to succeed.", nil, nil)
	databaseUp       = prometheus.NewDesc("keyrelay_database_up", "1 if this scrape could read the database.", nil, nil)
)

// state collects the gauges.
type state struct {
	db       *ledger.Ledger
	channels func() []shop.ChannelName
	now      func() time.Time
}

func (state) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{keyAge, keyRejected, keyExpiry, earlierKeys, orphanedKeys, dueIn, unfinished, laggingLocations, laggingConsumers, outageLength, outageHeld, outageFailed, consumerTrouble, tokenExpiring, channelFailing, queueDepth, databaseUp} {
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
	failing, err := s.db.FailingChannels(ctx)
	if err != nil {
		return err
	}
	for _, name := range s.channels() {
		_, fails := failing[name]
		out <- prometheus.MustNewConstMetric(channelFailing, prometheus.GaugeValue, oneIf(fails), string(name))
	}
	for one, err := range s.db.AllShops(ctx) {
		if err != nil {
			return err
		}
		for desc, value := range gauges(one, s.now()) {
			out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, string(one.Name))
		}
		collectConsumers(out, one, s.now())
	}
	return nil
}

// collectConsumers gives a series only to a consumer that needs looking at, so that a
// healthy fleet adds none.
func collectConsumers(out chan<- prometheus.Metric, s *shop.Shop, now time.Time) {
	for _, c := range s.Consumers {
		standing := s.Standing(c, now)
		if kind := standing.Trouble.Kind; kind != "" {
			out <- prometheus.MustNewConstMetric(consumerTrouble, prometheus.GaugeValue, 1, string(s.Name), string(c.Name), string(kind))
		}
		if standing.Expiry != "" {
			out <- prometheus.MustNewConstMetric(tokenExpiring, prometheus.GaugeValue, c.Token.ExpiresAt.Sub(now).Seconds(), string(s.Name), string(c.Name))
		}
	}
}

func gauges(s *shop.Shop, now time.Time) map[*prometheus.Desc]float64 {
	values := map[*prometheus.Desc]float64{earlierKeys: 0, orphanedKeys: 0}
	if due := s.NextRotation(); !due.IsZero() {
		values[dueIn] = due.Sub(now).Seconds()
	}
	for _, r := range s.Rotations {
		if r.State.Open() && !r.ReceivedAt.IsZero() && !s.Overtaken(r) {
			values[unfinished] = max(values[unfinished], now.Sub(r.ReceivedAt).Seconds())
		}
	}
	for _, k := range s.SpareKeys() {
		values[orphanedKeys] += oneIf(k.MayWork() && k.IsOrphan())
		values[earlierKeys] += oneIf(k.MayWork() && !k.IsOrphan())
	}
	if s.Key.Generation == 0 {
		return values
	}
	values[keyAge] = now.Sub(s.Key.ChangedAt).Seconds()
	values[keyRejected] = oneIf(s.Key.Status == shop.KeyRejected && s.Key.Reported)
	if outage := cmp.Or(s.CurrentRotation(), &shop.Rotation{}).Outage(); outage != nil {
		values[outageLength], values[outageHeld], values[outageFailed] = float64(outage.DeadMS)/1000, float64(outage.Held), float64(outage.Failed)
	}
	if !s.Key.ExpiresAt.IsZero() {
		values[keyExpiry] = s.Key.ExpiresAt.Sub(now).Seconds()
	}
	values[laggingLocations] = 0
	values[laggingConsumers] = 0
	for _, l := range s.Locations {
		values[laggingLocations] += oneIf(l.State != shop.LocationVerified && l.State != shop.LocationWritten)
	}
	for _, c := range s.Consumers {
		values[laggingConsumers] += oneIf(s.Standing(c, now).Lags())
	}
	return values
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
