package client

import (
	"bytes"
	"io"
	"net/http"
)

// A replayableBody is a request's body, which may have to be sent more than once.
type replayableBody struct {
	first io.ReadCloser
	sent  bool
	again func() (io.ReadCloser, error) // nil for a body that is too large to keep
}

func newReplayableBody(request *http.Request) (*replayableBody, error) {
	body := &replayableBody{first: request.Body, again: request.GetBody}
	switch {
	case request.Body == nil || request.Body == http.NoBody:
		body.again = func() (io.ReadCloser, error) { return request.Body, nil }
		return body, nil
	case request.GetBody != nil || request.ContentLength > MaxReplay:
		return body, nil
	}
	kept, err := io.ReadAll(io.LimitReader(request.Body, MaxReplay+1))
	if err == nil && len(kept) > MaxReplay {
		body.first = readCloser{io.MultiReader(bytes.NewReader(kept), request.Body), request.Body}
		return body, nil
	}
	_ = request.Body.Close()
	body.again = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(kept)), nil }
	body.first, _ = body.again()
	return body, err
}

func (b *replayableBody) next() (io.ReadCloser, error) {
	if b.sent {
		return b.again()
	}
	b.sent = true
	return b.first, nil
}

func (b *replayableBody) closeUnsent() {
	if !b.sent && b.first != nil {
		_ = b.first.Close()
	}
}

type readCloser struct {
	io.Reader
	io.Closer
}
