package server

import (
	"context"
	"sync"
	"time"

	"github.com/keyrelay/keyrelay/internal/audit"
	"github.com/keyrelay/keyrelay/internal/ledger"
	"github.com/keyrelay/keyrelay/internal/redact"
)

// historyRetention is how long a rotation is kept, unless it is open or current.
const historyRetention = 2 * 365 * 24 * time.Hour

// keepHouse writes out the audit trail's counts, and drops old history.
func (s *Server) keepHouse(life context.Context, db *ledger.Ledger, trail *audit.Trail) {
	ctx, stop := context.WithCancel(life)
	var running sync.WaitGroup
	running.Go(func() {
		defer redact.Recover(s.Log)
		for {
			select {
			case <-ctx.Done():
				s.check("writing the audit trail", trail.Flush(life))
				return
			case <-time.After(5 * time.Minute):
				s.check("writing the audit trail", trail.Turn(ctx))
				s.check("dropping old history", db.Prune(ctx, s.Now().Add(-historyRetention)))
			}
		}
	})
	s.onClose(func() { stop(); running.Wait() })
}
