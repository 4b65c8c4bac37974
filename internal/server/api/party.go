package api

import (
	"context"
	"sync"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/rotation"
)

// A waiterGroup is the readers that wait with one token for one shop's next key, as the
// instances of a consumer do. If each asked the database for itself at the commit,
// every query would queue behind the whole crowd.
type waiterGroup struct {
	lead    chan struct{} // has a value while no member leads
	done    chan struct{} // closed when the leader has a key, or has failed
	got     reading       // zero if it failed, and each member must find out for itself
	members int           // guarded by parties.mu
}

// A waiterGroupID includes the head that its members saw when they came, so that what
// their leader reads is newer than that.
type waiterGroupID struct {
	token string
	shop  rotation.Name
	known apikey.Fingerprint
	seen  rotation.Head
}

// leadWith ends the party with what read returns. If only the leader's own wait
// has ended, the next member leads.
func (p *waiterGroup) leadWith(ctx context.Context, read func() (reading, error)) (got reading, err error) {
	defer func() {
		if rotation.NoNewKey(got.key, err) || ctx.Err() != nil {
			p.lead <- struct{}{}
			return
		}
		p.got = got
		close(p.done)
	}()
	return read()
}

func (p *waiterGroup) isDone() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

type waiterGroups struct {
	mu  sync.Mutex
	all map[waiterGroupID]*waiterGroup
}

func (ps *waiterGroups) join(id waiterGroupID) (p *waiterGroup, leave func()) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	p = ps.all[id]
	if p == nil || p.isDone() {
		p = &waiterGroup{lead: make(chan struct{}, 1), done: make(chan struct{})}
		p.lead <- struct{}{}
		if ps.all == nil {
			ps.all = map[waiterGroupID]*waiterGroup{}
		}
		ps.all[id] = p
	}
	p.members++
	return p, func() {
		ps.mu.Lock()
		defer ps.mu.Unlock()
		p.members--
		if p.members == 0 && ps.all[id] == p {
			delete(ps.all, id)
		}
	}
}
