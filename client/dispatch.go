package client

import (
	"maps"
	"slices"
	"time"
)

// A pass is one look at the whole queue.
type pass struct {
	*queue
	now    time.Time
	key    *followedKey
	wakeAt time.Time // when the next pass is needed, if nothing happens before
}

// dispatch gives a turn to each ticket that should have one now.
func (q *queue) dispatch(now time.Time) {
	p := pass{queue: q, now: now, key: q.follower.latest.Load()}
	maps.DeleteFunc(q.limited, func(_ string, until time.Time) bool { return p.due(until) })
	p.askIfRefused()
	p.endWaits()
	if q.rejection.inDoubt() {
		p.sendTrial()
	} else {
		p.release()
	}
	for _, t := range q.tickets {
		if t.waits() && !t.held {
			t.held = true
			t.outage.Held++
			t.outage.Waiting++
			q.held++
		}
	}
	if q.timer != nil {
		q.timer.Stop()
	}
	if !p.wakeAt.IsZero() && q.follower.life.Err() == nil {
		q.timer = time.AfterFunc(p.wakeAt.Sub(now), q.wake)
	}
}

func (t *ticket) waits() bool { return t.sentWith == nil }

// due reports whether a time has come. If not, there is another pass when it has.
func (p *pass) due(at time.Time) bool {
	if at.After(p.now) && (p.wakeAt.IsZero() || at.Before(p.wakeAt)) {
		p.wakeAt = at
	}
	return !at.After(p.now)
}

func (p *pass) give(t *ticket, next turn) {
	t.sentWith, t.sentAt = p.key, p.now
	if t.held && next.key != nil {
		p.lastSent = p.now
	}
	t.turn <- next
}

// askIfRefused keeps asking the server while a request depends on its answer, or a 401 is unexplained.
func (p *pass) askIfRefused() {
	unexplained := !p.rejection.since.IsZero() && !p.rejection.confirmed
	depends := slices.ContainsFunc(p.tickets, func(t *ticket) bool { return p.rejection.inDoubt() || t.refusedKey == p.key })
	if (unexplained || depends) && p.due(p.rejection.nextAsk(p.now)) {
		p.rejection.askedAt = p.now
		p.due(p.rejection.nextAsk(p.now))
		go p.askForCheck(p.key, p.now)
	}
}

// deadline is when a ticket's wait ends. Unless its caller has set a hold, that is limit
// after it entered, and begins anew when the next key comes.
func (t *ticket) deadline(limit time.Duration) time.Time {
	if t.hold != 0 {
		return t.entered.Add(t.hold)
	} else if t.outage.endedAt.After(t.entered) {
		return t.outage.endedAt.Add(limit)
	}
	return t.entered.Add(limit)
}

// endWaits answers the tickets that have nothing more to wait for.
func (p *pass) endWaits() {
	limit, dead := LongestHold, p.rejection.inDoubt()
	if dead && !p.outage.person {
		limit = DefaultHold
	}
	hopeless := p.follower.life.Err() != nil || p.rejection.hopeless(p.now) && !p.outage.person
	for _, t := range p.tickets {
		refused := t.refusedKey == p.key
		// The key worked after this request's first 401, and the request got another.
		ownFault := refused && t.lastRefused.After(t.firstRefused) && !p.rejection.acceptedAt.Before(t.firstRefused)
		switch {
		case !t.waits() || !ownFault && !hopeless && !p.due(t.deadline(limit)):
		case refused:
			p.give(t, turn{reply: t.refusal})
		case p.rejection.confirmed && p.rejection.nextTrial.After(p.now):
			p.give(t, turn{reply: p.rejection.last})
		default:
			p.rejection.nextTrial = p.now.Add(trialEvery)
			p.give(t, turn{key: p.key})
		}
	}
}

// mayGo reports whether the vendor would look at a ticket's request now.
func (p *pass) mayGo(t *ticket) bool {
	_, limited := p.limited[t.path]
	return t.waits() && !limited && (t.refusedKey != p.key || p.due(t.lastRefused.Add(trialEvery)))
}

// sendTrial sends one request with a key that is in doubt: the one that has gone longest
// without a 401, so that a request that always gets one cannot keep the others waiting.
func (p *pass) sendTrial() {
	var trial *ticket
	for _, t := range p.tickets {
		if p.mayGo(t) && !t.once && (trial == nil || t.lastRefused.Before(trial.lastRefused)) {
			trial = t
		}
	}
	if trial != nil && p.due(p.rejection.nextTrial) {
		p.rejection.nextTrial = p.now.Add(trialEvery)
		p.due(p.rejection.nextTrial)
		p.give(trial, turn{key: p.key})
	}
}

// release sends the requests in the order of their arrival. Each waits for the answer to
// the one before it, but for no more than a quarter of the time that lay between the two.
// So requests that came together go together, and the queue empties at any load.
func (p *pass) release() {
	var ahead *ticket
	for _, t := range p.tickets {
		switch {
		case !t.waits():
		case !p.mayGo(t):
			continue
		case ahead != nil && !p.due(ahead.sentAt.Add(p.headStart(ahead, t))):
			return
		default:
			p.give(t, turn{key: p.key})
		}
		ahead = t
	}
}

func (p *pass) headStart(ahead, t *ticket) time.Duration {
	if ahead.sentWith != p.key {
		return time.Second // it has the old key, and will be back for its place
	}
	return min(t.arrived.Sub(ahead.arrived)/4, time.Second)
}
