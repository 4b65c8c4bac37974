package rotation

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/keyrelay/keyrelay/internal/redact"
)

// spawn runs work in the background, unless the engine is closing.
func (e *Engine) spawn(work func()) (started bool) {
	if !e.enter() {
		return false
	}
	go func() {
		defer e.running.Done()
		defer redact.Recover(e.Log)
		work()
	}()
	return true
}

// enter counts work that Close must wait for, and refuses it after Close.
func (e *Engine) enter() bool {
	e.closing.RLock()
	defer e.closing.RUnlock()
	if e.life.Err() != nil {
		return false
	}
	e.running.Add(1)
	return true
}

// inParallel runs do for every item at once, and waits.
func inParallel[T any](log *slog.Logger, items []T, do func(i int, item T)) {
	var all sync.WaitGroup
	for i, item := range items {
		all.Go(func() {
			defer redact.Recover(log)
			do(i, item)
		})
	}
	all.Wait()
}

var errInterrupted = errors.New("the work was interrupted")

// runShared runs work once for all who ask under the same name while it runs. A
// caller may stop waiting; the work goes on for the others.
func (e *Engine) runShared(ctx context.Context, name string, work func(context.Context) error) error {
	flight := e.flights.DoChan(name, func() (_ any, err error) {
		err = errInterrupted // unless work returns
		if !e.enter() {
			return nil, err
		}
		defer e.running.Done()
		defer redact.Recover(e.Log)
		ctx, cancel := context.WithTimeout(e.life, stepTimeout)
		defer cancel()
		return nil, work(ctx)
	})
	select {
	case result := <-flight:
		return result.Err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// runExclusive runs work once no other work of that name is running.
func (e *Engine) runExclusive(name string, work func()) {
	for ran := false; !ran; {
		_, _, _ = e.flights.Do(name, func() (any, error) {
			ran = true
			work()
			return nil, nil
		})
	}
}

func pause(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}

// repeat runs work until Close, and rests between runs unless there is more.
func (e *Engine) repeat(rest time.Duration, work func() (more bool, err error)) {
	once := func() bool {
		defer redact.Recover(e.Log)
		more, err := work()
		if err != nil && e.life.Err() == nil {
			e.Log.Error("background work failed, and will be repeated", "error", err)
			pause(e.life, time.Second)
		}
		return more
	}
	e.spawn(func() {
		for e.life.Err() == nil {
			if !once() {
				pause(e.life, rest)
			}
		}
	})
}
