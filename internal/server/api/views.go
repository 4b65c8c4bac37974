package api

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/rotation"
	"github.com/keyrelay/keyrelay/internal/server/ledger"
)

// The views copy field by field, so that nothing sealed or internal can reach a
// reply by being added to a stored type.

// ShopView returns a shop as callers see it.
func ShopView(s *rotation.Shop, now time.Time) client.Shop {
	view := client.Shop{
		Name: string(s.Name), ShopID: string(s.ShopID), Environment: string(s.Environment), Issuer: string(s.Issuer),
		Generation: int64(s.Key.Generation), Fingerprint: s.Key.Fingerprint, KeyStatus: client.KeyStatus(s.Key.Status),
		KeyChangedAt: optional(s.Key.ChangedAt), KeyRejectedAt: optional(s.Key.RejectedAt), NextRotationAt: optional(s.NextRotation()),
		CheckedAt: optional(s.CheckedAt), CheckError: s.CheckProblem, PreflightError: s.Calendar.Problem,
		Consumers:     viewAll(s.Consumers, func(c *rotation.Consumer) client.Consumer { return consumerView(s, c, now) }),
		OpenRotations: []client.OpenRotation{},
		Locations: viewAll(s.Locations, func(l *rotation.Location) client.Location {
			view := locationView(l.LocationStatus)
			view.Overwrite = l.Overwrite
			return view
		}),
	}
	if !s.Calendar.Schedule.IsZero() {
		view.Schedule = new(client.Schedule(s.Calendar.Schedule))
	}
	for _, r := range slices.Backward(s.Rotations) {
		if r.State.Open() {
			view.OpenRotations = append(view.OpenRotations, client.OpenRotation{ID: string(r.ID), State: client.State(r.State), Message: r.Summary()})
		}
	}
	return view
}

// ownView returns what a caller who may not read a shop is told of it by a check: how
// the key, the stores and its own consumers stand. Messages and errors are left out,
// since they name other consumers, hosts and paths.
func ownView(s *rotation.Shop, who rotation.Principal, now time.Time) client.Shop {
	full := ShopView(s, now)
	view := client.Shop{
		Name: full.Name, ShopID: full.ShopID, Environment: full.Environment,
		Generation: full.Generation, Fingerprint: full.Fingerprint, KeyStatus: full.KeyStatus,
		KeyChangedAt: full.KeyChangedAt, KeyRejectedAt: full.KeyRejectedAt, NextRotationAt: full.NextRotationAt, CheckedAt: full.CheckedAt,
		Consumers: []client.Consumer{},
		Locations: viewAll(full.Locations, func(l client.Location) client.Location {
			return client.Location{LocationSpec: client.LocationSpec{Store: l.Store}, State: l.State}
		}),
		OpenRotations: viewAll(full.OpenRotations, func(r client.OpenRotation) client.OpenRotation {
			return client.OpenRotation{ID: r.ID, State: r.State}
		}),
	}
	if full.CheckError != "" {
		view.CheckError = "no verdict"
	}
	for i, c := range s.Consumers {
		if c.Owner == who {
			view.Consumers = append(view.Consumers, full.Consumers[i])
		}
	}
	return view
}

// ChannelViews returns how the named channels stand.
func ChannelViews(ctx context.Context, db *ledger.Ledger, names []rotation.ChannelName) ([]client.Channel, error) {
	failing, err := db.FailingChannels(ctx)
	return viewAll(names, func(name rotation.ChannelName) client.Channel {
		view := client.Channel{Name: string(name)}
		if failure, fails := failing[name]; fails {
			view.FailingSince = &failure.Since
			view.Error = fmt.Sprintf(`%s; mend the receiver or the channel's url, and run "keyrelay channel test %s"`, failure.Problem, name)
		}
		return view
	}), err
}

// RotationView returns a rotation as callers see it.
func RotationView(r *rotation.Rotation) client.Rotation {
	return client.Rotation{
		ID: string(r.ID), Shop: string(r.Shop), State: client.State(r.State), Message: r.Summary(), Trigger: client.Trigger(r.Trigger),
		StartedBy: string(r.StartedBy), SubmittedBy: string(r.SubmittedBy),
		Reason: r.Reason, Forced: r.Forced, Issuing: r.Issuing, Generation: int64(r.Generation), Fingerprint: r.Fingerprint,
		CreatedAt: r.CreatedAt, ReceivedAt: optional(r.ReceivedAt), EndedAt: optional(r.EndedAt),
		ConfirmedMS: r.TimeToConfirm().Milliseconds(),
		Locations:   viewAll(r.Locations, locationView),
		Consumers:   viewAll(r.Consumers, func(c *rotation.Receipt) client.Consumer { return receiptView(r.Shop, c) }),
		Warnings:    r.AllWarnings(),
		Timeline: viewAll(r.Timeline, func(e rotation.Entry) client.TimelineEntry {
			return client.TimelineEntry{At: e.At, Step: string(e.Kind), Detail: e.Detail}
		}),
	}
}

func locationView(l rotation.LocationStatus) client.Location {
	return client.Location{LocationSpec: client.LocationSpec{Store: string(l.Store), Path: l.Path, Field: l.Field}, State: client.LocationState(l.State), Error: l.Problem}
}

func consumerView(s *rotation.Shop, c *rotation.Consumer, now time.Time) client.Consumer {
	view := receiptView(s.Name, s.Standing(c, now))
	view.WebhookURL = c.WebhookURL
	view.ReadsFrom = string(c.ReadsFrom)
	return view
}

func receiptView(shop rotation.Name, r *rotation.Receipt) client.Consumer {
	return client.Consumer{
		Name: string(r.Name), State: client.ConsumerState(r.State), Generation: int64(r.Generation), DelayMS: r.DelayMS,
		Error: r.Explain(shop), Warning: r.Expiry,
		Instances: viewAll(r.Instances, func(i rotation.Instance) client.Instance {
			return client.Instance{Name: i.Name, Generation: int64(i.Generation), Fingerprint: i.Fingerprint, DelayMS: i.DelayMS, Problem: i.Problem, SeenAt: i.SeenAt}
		}),
	}
}

// viewAll never returns nil, which JSON would spell null.
func viewAll[From, To any](items []From, view func(From) To) []To {
	views := make([]To, len(items))
	for i, item := range items {
		views[i] = view(item)
	}
	return views
}

func optional(t time.Time) *time.Time {
	if t.IsZero() {
		return nil
	}
	return &t
}
