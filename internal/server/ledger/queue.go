package ledger

import (
	"context"
	"database/sql"
	"time"

	"github.com/riverqueue/river"
	"github.com/riverqueue/river/riverdriver"

	"github.com/keyrelay/keyrelay/internal/rotation"
)

// A DeliveryJob is a delivery in River's queue.
type DeliveryJob struct{ rotation.Delivery }

// Kind implements river.JobArgs.
func (DeliveryJob) Kind() string { return "delivery" }

// InsertOpts allows about three days of attempts.
func (DeliveryJob) InsertOpts() river.InsertOpts { return river.InsertOpts{MaxAttempts: 900} }

// QueueDriver returns what a River client needs to work this ledger's jobs.
func (l *Ledger) QueueDriver() riverdriver.Driver[*sql.Tx] { return l.driver }

func (l *Ledger) enqueue(ctx context.Context, t *tx, deliveries []rotation.Delivery) error {
	for _, delivery := range deliveries {
		if _, err := l.queue.InsertTx(ctx, t.begun, DeliveryJob{delivery}, nil); err != nil {
			return err
		}
		t.queued = true
	}
	return nil
}

// Requeue frees the jobs that were taken before a time and never finished, and
// those whose back-off ends before another. River's own rescuer and scheduler
// do the same, but take too long over it.
func (l *Ledger) Requeue(ctx context.Context, takenBefore, dueBefore time.Time) error {
	// A locked job is in another node's hands, and waiting for it could deadlock.
	return l.write(ctx, func(ctx context.Context, t *tx) (err error) {
		t.queued, err = touches(ctx, t, `
			UPDATE river_job SET state = 'available', scheduled_at = $1 WHERE id IN (
				SELECT id FROM river_job
				WHERE state = 'running' AND attempted_at <= $2
				   OR state IN ('retryable', 'available') AND attempt > 0 AND scheduled_at <= $3 `+t.skipLocked()+`
			) RETURNING 1`,
			l.riverTime(time.Now()), l.riverTime(takenBefore), l.riverTime(dueBefore))
		return err
	})
}

// riverTime spells a time as River's driver does: SQLite compares them as text.
func (l *Ledger) riverTime(t time.Time) string {
	if l.postgres {
		return t.UTC().Format(time.RFC3339Nano)
	}
	return t.UTC().Format("2006-01-02 15:04:05.000")
}

func (l *Ledger) ring() {
	select {
	case l.doorbell <- struct{}{}:
	default:
	}
}

// A doorbellDriver tells River of a new job at once. The SQLite driver's own
// listener polls a table for other processes' news, and there are none.
type doorbellDriver struct {
	riverdriver.Driver[*sql.Tx]
	doorbell <-chan struct{}
}

func (d doorbellDriver) GetListener(params *riverdriver.GetListenenerParams) riverdriver.Listener {
	return doorbellListener{d.Driver.GetListener(params), d.doorbell}
}

type doorbellListener struct {
	riverdriver.Listener
	doorbell <-chan struct{}
}

func (l doorbellListener) WaitForNotification(ctx context.Context) (*riverdriver.Notification, error) {
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-l.doorbell:
		return &riverdriver.Notification{Topic: "river_insert", Payload: `{"queue":"` + river.QueueDefault + `"}`}, nil
	}
}
