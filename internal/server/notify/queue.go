package notify

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/riverqueue/river"

	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/internal/rotation"
	"github.com/keyrelay/keyrelay/internal/server/ledger"
)

const (
	jobTimeout = Timeout + 5*time.Second
	// abandonedAfter is when a job that is still marked running has lost its node.
	abandonedAfter = jobTimeout + 5*time.Second
	longestBackOff = 5 * time.Minute
	// retention is how long a finished job is kept.
	retention = 24 * time.Hour
)

// QueueOptions are what the workers need.
type QueueOptions struct {
	Ledger   *ledger.Ledger
	Engine   *rotation.Engine
	Sender   *Sender
	Channels map[rotation.ChannelName]Target
	Log      *slog.Logger
}

// A Queue works the deliveries that the ledger has queued in River. Each is a job of
// its own, so that a dead receiver delays no other.
type Queue struct {
	client *river.Client[*sql.Tx]
	stop   context.CancelFunc
	done   chan struct{}
}

// StartQueue begins to work jobs, first those that the last run left unfinished.
func StartQueue(ctx context.Context, options QueueOptions) (*Queue, error) {
	workers := river.NewWorkers()
	river.AddWorker(workers, &deliverer{QueueOptions: options})
	client, err := river.NewClient(options.Ledger.QueueDriver(), &river.Config{
		Logger:                      slog.New(quiet{options.Log.With("from", "river").Handler()}),
		Workers:                     workers,
		Queues:                      map[string]river.QueueConfig{river.QueueDefault: {MaxWorkers: 1000}},
		FetchCooldown:               river.FetchCooldownMin,
		JobTimeout:                  jobTimeout,
		CompletedJobRetentionPeriod: retention,
		CancelledJobRetentionPeriod: retention,
		DiscardedJobRetentionPeriod: retention,
	})
	if err != nil {
		return nil, err
	}
	// Another node's job may go out twice for this, which receivers must expect anyway.
	if err := options.Ledger.Requeue(ctx, time.Now().Add(time.Second), time.Now().Add(2*longestBackOff)); err != nil {
		return nil, err
	}
	life, stop := context.WithCancel(context.WithoutCancel(ctx))
	if err := client.Start(life); err != nil {
		stop()
		return nil, err
	}
	q := &Queue{client, stop, make(chan struct{})}
	go q.rescue(life, options)
	return q, nil
}

// Close interrupts the jobs under way, which the next start repeats.
func (q *Queue) Close() {
	q.stop()
	<-q.client.Stopped()
	<-q.done
}

func (q *Queue) rescue(ctx context.Context, options QueueOptions) {
	defer close(q.done)
	defer redact.Recover(options.Log)
	for {
		select {
		case <-ctx.Done():
			return
		case now := <-time.After(3 * time.Second):
			if err := options.Ledger.Requeue(ctx, now.Add(-abandonedAfter), now); err != nil && ctx.Err() == nil {
				options.Log.Error("cannot look for abandoned jobs", "error", err)
			}
		}
	}
}

type deliverer struct {
	river.WorkerDefaults[ledger.DeliveryJob]
	QueueOptions
}

func (w *deliverer) Work(ctx context.Context, job *river.Job[ledger.DeliveryJob]) (err error) {
	// River stores a job's error, or its panic, in the database.
	defer func() {
		if value := recover(); value != nil {
			err = fmt.Errorf("panic: %v", value)
		}
		if d := job.Args; err != nil {
			err = errors.New(redact.Line(err.Error()))
			w.Log.Warn("delivery failed", "shop", d.Event.Shop, "type", d.Event.Type, "to", cmp.Or(string(d.Consumer), string(d.Channel)), "attempt", job.Attempt, "error", err)
		}
	}()
	d := job.Args.Delivery
	if d.Channel == "" {
		return w.Engine.Deliver(ctx, d, func(to rotation.Webhook) error {
			return w.Sender.Send(ctx, Target{Format: Webhook, Webhook: to}, d)
		})
	}
	to, configured := w.Channels[d.Channel]
	if !configured || job.Attempt > 1 && w.outdated(ctx, d.Event) {
		return nil
	}
	sendErr := w.Sender.Send(ctx, to, d)
	// An attempt that a shutdown cut short says nothing about the channel.
	if err := w.Ledger.RecordDelivery(ctx, d.Channel, w.Engine.Now(), sendErr); err != nil && ctx.Err() == nil {
		w.Log.Error("cannot record how a channel fares", "channel", d.Channel, "error", err)
	}
	return sendErr
}

// outdated errs on the side of sending, when the shop cannot be read.
func (w *deliverer) outdated(ctx context.Context, event rotation.Event) bool {
	s, err := w.Ledger.Shop(ctx, event.Shop)
	return err == nil && s.Outdates(event)
}

func (w *deliverer) NextRetry(job *river.Job[ledger.DeliveryJob]) time.Time {
	return time.Now().Add(rotation.BackOff(job.Attempt-1, longestBackOff))
}

// quiet turns River's running commentary into debug output.
type quiet struct{ slog.Handler }

func (q quiet) Handle(ctx context.Context, record slog.Record) error {
	if record.Level == slog.LevelInfo {
		record.Level = slog.LevelDebug
		if !q.Enabled(ctx, record.Level) {
			return nil
		}
	}
	return q.Handler.Handle(ctx, record)
}
