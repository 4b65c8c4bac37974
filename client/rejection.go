package client

import (
	"bytes"
	"io"
	"net/http"
	"time"
)

const (
	// deadAfter is when a refused key stops being a rotation in progress, and
	// holding requests would only pile them up.
	deadAfter = 5 * time.Minute
	// askEvery spaces this process's requests for a check. The server shares the result of
	// a check for as long, so that is also how old its answer may be.
	askEvery = 5 * time.Second
	// trialEvery spaces the requests that try a refused key again.
	trialEvery = time.Second
)

// A rejectionState is what is known of the vendor's refusing the current key. While the
// key is in doubt, requests wait, and only a trial now and then is sent with it.
type rejectionState struct {
	since     time.Time // the first 401 since the key last worked; zero if there was none
	refused   int       // how many different requests have had one since
	confirmed bool      // the server has probed the key, and found it dead
	last      *refusal
	nextTrial time.Time

	askedAt    time.Time // when the server was last asked for a check
	answeredAt time.Time // when that last ended, well or not
	acceptedAt time.Time // the server found the key working at this time or later
}

func (s *rejectionState) inDoubt() bool { return s.refused > 0 || s.confirmed }

func (s *rejectionState) longDead(now time.Time) bool {
	return s.inDoubt() && now.Sub(s.since) >= deadAfter
}

// hopeless reports whether the key is long dead, and the server has been asked about it lately.
// After a quiet time, the key may have recovered and died again.
func (s *rejectionState) hopeless(now time.Time) bool {
	return s.longDead(now) && now.Sub(s.answeredAt) < 2*time.Minute
}

// note records a 401. A request that keeps getting one counts once, since the fault may
// be its own.
func (s *rejectionState) note(reply *refusal, firstOfItsRequest bool, now time.Time) {
	if s.since.IsZero() {
		s.since = now
	}
	if firstOfItsRequest {
		s.refused++
	}
	s.last = reply
	switch {
	case s.confirmed:
		// The server probes the key too, and each trial counts against the vendor's rate limit.
		s.nextTrial = now.Add(askEvery)
	case s.refused > 1:
		s.nextTrial = now.Add(trialEvery)
	default:
		s.nextTrial = now // one 401 may be a stray, so the next request does not wait
	}
}

// clear records that the key worked at a time, unless its refusals began after that.
func (s *rejectionState) clear(workedAt time.Time) {
	if !workedAt.Before(s.since) {
		s.since, s.refused, s.confirmed = time.Time{}, 0, false
	}
}

// nextAsk returns when the server may be asked for a check again.
func (s *rejectionState) nextAsk(now time.Time) time.Time {
	if s.longDead(now) {
		return s.askedAt.Add(time.Minute)
	}
	return s.askedAt.Add(askEvery)
}

// takeCheck records the server's answer to a check that was asked for at a time.
func (s *rejectionState) takeCheck(shop *Shop, askedAt time.Time) {
	switch {
	case shop.KeyStatus == KeyAccepted && shop.CheckError == "":
		s.acceptedAt = askedAt.Add(-askEvery)
		s.clear(s.acceptedAt)
	case shop.KeyStatus == KeyRejected && !s.since.IsZero():
		s.confirmed = true
		if at := shop.KeyRejectedAt; at != nil && at.Sub(s.since).Abs() > time.Minute {
			s.since = *at // it died before this process saw it fail, or has recovered in between
		}
	}
}

// A refusal is a 401 or a 429, read into memory so that a held request holds no connection.
type refusal struct {
	response http.Response
	body     []byte
}

func readRefusal(response *http.Response) *refusal {
	body, _ := io.ReadAll(io.LimitReader(response.Body, 1<<20))
	_ = response.Body.Close()
	return &refusal{*response, body}
}

// replyTo returns a copy of the refusal, for a caller to own.
func (r *refusal) replyTo(request *http.Request) *http.Response {
	response := r.response
	response.Header, response.Body, response.Request = r.response.Header.Clone(), io.NopCloser(bytes.NewReader(r.body)), request
	return &response
}
