package api

import (
	"sync"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/rotation"
)

// A party is the readers that wait with one token for one shop's next key, as the
// instances of a consumer do. If each asked the database for itself at the commit,
// every query would queue behind the whole crowd.
type party struct {
	lead    chan struct{} // has a value while no member leads
	served  chan struct{} // closed when got is set
	got     reading
	members int // guarded by parties.mu
}

// A partyID includes the head that its members saw when they came, so that what
// their leader reads is newer than that.
type partyID struct {
	token string
	shop  rotation.ShopName
	known apikey.Fingerprint
	seen  rotation.Head
}

// leadWith serves the party with what read returns. If that is no key, the next
// member leads, and so finds out for itself.
func (p *party) leadWith(read func() (reading, error)) (got reading, err error) {
	defer func() {
		if err != nil || got.key.IsZero() {
			p.lead <- struct{}{}
			return
		}
		p.got = got
		close(p.served)
	}()
	return read()
}

type parties struct {
	mu  sync.Mutex
	all map[partyID]*party
}

func (ps *parties) join(id partyID) (p *party, leave func()) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	p = ps.all[id]
	if p == nil {
		p = &party{lead: make(chan struct{}, 1), served: make(chan struct{})}
		p.lead <- struct{}{}
		if ps.all == nil {
			ps.all = map[partyID]*party{}
		}
		ps.all[id] = p
	}
	p.members++
	return p, func() {
		ps.mu.Lock()
		defer ps.mu.Unlock()
		p.members--
		if p.members == 0 {
			delete(ps.all, id)
		}
	}
}
