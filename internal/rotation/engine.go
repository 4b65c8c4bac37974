// Package rotation is the workflow. It knows no HTTP, SQL or SDK.
//
//	schedule or API            person or issuer
//	      │                           │ new key
//	  preflight ─► awaiting_key ─► probing ══commit══► swapping ─► notifying ─► done
//	                    ▲             │
//	                    └─ rejected ──┘
//
// The vendor kills the old key when it makes a new one, and shows the new one
// once. So a key is made durable before anything else is tried, and there is no
// rollback.
//
// All state is one [Shop] in the ledger, and it changes only in Engine.update:
// one transaction that applies a change and then calls advance. Advance does no
// I/O. It moves the shop as far as its state allows, and claims the steps that
// need the outside world. Each step runs after the commit, makes its calls, and
// reports through update, which claims the next.
//
// A claim is only a time before which the step is not claimed again. If the
// process dies, that time passes and a sweep claims it anew, so recovery runs
// the same code as a first try. Every step may safely run twice, except the call
// to an issuer (see issue.go).
package rotation

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/keyrelay/keyrelay/internal/seal"
)

const (
	// lease is how long a claim lasts, and so how long a dead node's work waits.
	lease = 20 * time.Second
	// stepTimeout ends a step before its claim does.
	stepTimeout = lease - 2*time.Second
)

// Options are an Engine's collaborators and settings. All are required.
type Options struct {
	Ledger Ledger
	Vendor Vendor
	Sealer *seal.Sealer
	Log    *slog.Logger
	Now    func() time.Time
	Ended  func(*Rotation) // is told of each rotation that ends on this node

	Environments []EnvironmentName
	Stores       map[StoreName]Store
	Issuers      map[IssuerName]Issuer
	Channels     []ChannelName

	CheckInterval time.Duration
	ConfirmAfter  time.Duration   // between a rejection and the probe that confirms it
	MinInterval   time.Duration   // between scheduled rotations
	Reminders     []time.Duration // ahead of a rotation that needs a person

	// Alone says that no other node shares the ledger, so whatever was under
	// way at start-up has died.
	Alone bool
}

// An Engine runs the rotations of all shops in a ledger.
type Engine struct {
	Options
	keys      keyring
	flights   singleflight.Group
	readAhead sync.Map // readAheadKey to chan providers.Snapshot

	life    context.Context // ends at Close
	stop    context.CancelFunc
	closing sync.RWMutex // orders starting a step against Close
	running sync.WaitGroup
}

// New returns an Engine that acts when called. [Engine.Start] adds the work that
// nobody asks for.
func New(options Options) *Engine {
	e := &Engine{Options: options}
	e.life, e.stop = context.WithCancel(context.Background())
	return e
}

// Close interrupts the steps under way, which the next start claims again. It
// waits for a call to an issuer, whose reply exists nowhere else.
func (e *Engine) Close() {
	e.closing.Lock()
	e.stop()
	e.closing.Unlock()
	e.running.Wait()
}

// update changes a shop, advances it, and starts the steps that this claims. It
// returns the shop as committed, which those steps share and nobody may change.
func (e *Engine) update(ctx context.Context, name Name, change func(*Shop) error) (*Shop, error) {
	var p *plan
	err := e.Ledger.Update(ctx, name, func(s *Shop) error {
		s.now = e.Now().UTC()
		if err := change(s); err != nil {
			return err
		}
		p = e.advance(s)
		return nil
	})
	if err != nil {
		return nil, err
	}
	e.announce(p.Shop)
	for _, step := range p.steps {
		e.spawn(func() {
			ctx, cancel := context.WithTimeout(e.life, stepTimeout)
			defer cancel()
			step(ctx)
		})
	}
	return p.Shop, nil
}

// report records what a step found. If it cannot, the step's claim runs out and
// the step is repeated.
func (e *Engine) report(name Name, change func(*Shop)) {
	ctx, cancel := context.WithTimeout(e.life, lease)
	defer cancel()
	_, err := e.update(ctx, name, func(s *Shop) error { change(s); return nil })
	if err != nil && e.life.Err() == nil && !errors.Is(err, ErrNoShop) {
		e.Log.Error("cannot record progress; the step will be repeated", "shop", name, "error", err)
	}
}

// announce logs and counts what a transaction has done.
func (e *Engine) announce(s *Shop) {
	for _, r := range s.Rotations {
		for _, entry := range r.newEntries {
			e.Log.Info("rotation", "shop", s.Name, "rotation", r.ID, "step", entry.Kind, "detail", entry.Detail)
			if entry.Kind == EntryKind(r.State) {
				e.Ended(r)
			}
		}
	}
	for _, n := range s.notices {
		e.Log.Info("event", "shop", s.Name, "type", n.Type, "detail", n.Message)
	}
}
