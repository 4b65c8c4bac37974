// Package issuer calls a team's own means of making a key: an HTTP endpoint or a
// command. Neither is ever retried here, because each call kills the old key.
//
// A key in the reply is returned even if the call failed, since it may exist
// nowhere else.
package issuer

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http/httptrace"
	"os/exec"
	"sync/atomic"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/outbound"
	"github.com/keyrelay/keyrelay/internal/proc"
	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/internal/rotation"
	"github.com/keyrelay/keyrelay/internal/server/notify"
	"github.com/keyrelay/keyrelay/internal/shop"
)

// HTTP returns an issuer that posts to url, signed as a webhook is.
func HTTP(url, signingSecret string, timeout time.Duration) rotation.Issuer {
	transport := outbound.Transport()
	// On a stale connection, a call that never arrived looks like one that did.
	transport.DisableKeepAlives = true
	client := outbound.Client(transport)

	return rotation.Issuer{Timeout: timeout, Issue: func(ctx context.Context, ask rotation.IssueRequest) (apikey.Key, error) {
		var connected atomic.Bool
		ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) { connected.Store(true) }})
		request, err := notify.NewRequest(ctx, url, shop.NewDeliveryID(), signingSecret, encode(ask))
		if err != nil {
			return apikey.Key{}, fmt.Errorf("%w: %w", shop.ErrNotSent, err)
		}
		response, err := client.Do(request)
		if err != nil && !connected.Load() {
			return apikey.Key{}, fmt.Errorf("%w: %w", shop.ErrNotSent, errors.Unwrap(err))
		} else if err != nil {
			return apikey.Key{}, fmt.Errorf("no reply: %w", errors.Unwrap(err))
		}
		defer response.Body.Close()
		body, err := io.ReadAll(io.LimitReader(response.Body, apikey.MaxText))
		if response.StatusCode/100 != 2 {
			err = fmt.Errorf("it answered %d: %s", response.StatusCode, excerpt(body))
		}
		return keyIn(body, err)
	}}
}

// Command returns an issuer that runs a program, with no shell.
func Command(argv []string, timeout time.Duration) rotation.Issuer {
	return rotation.Issuer{Timeout: timeout, Issue: func(ctx context.Context, ask rotation.IssueRequest) (apikey.Key, error) {
		var stdout, stderr bounded
		cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
		cmd.Stdin = bytes.NewReader(encode(ask))
		cmd.Stdout = &stdout
		cmd.Stderr = &stderr
		cmd.Env = proc.Environ()
		// Its children end with it at the time-out, and Ctrl-C on the server spares it.
		proc.Isolate(cmd)
		if err := cmd.Start(); err != nil {
			return apikey.Key{}, fmt.Errorf("%w: %w", shop.ErrNotSent, err)
		}
		err := cmd.Wait()
		if ctx.Err() != nil {
			err = fmt.Errorf("it was stopped after %s", timeout)
		}
		if err != nil {
			err = fmt.Errorf("%w: %s", err, excerpt(stderr.kept))
		}
		return keyIn(stdout.kept, err)
	}}
}

func encode(ask rotation.IssueRequest) []byte {
	body, _ := json.Marshal(ask) // strings only
	return body
}

// keyIn prefers the "key" member, since a JSON reply may quote the old key too.
func keyIn(output []byte, callErr error) (apikey.Key, error) {
	var reply struct{ Key apikey.Key }
	if json.Unmarshal(output, &reply) == nil && !reply.Key.IsZero() {
		return reply.Key, callErr
	}
	key, err := apikey.Parse(output)
	if callErr != nil {
		err = callErr
	}
	return key, err
}

func excerpt(output []byte) string { return cmp.Or(redact.Excerpt(string(output), 300), "no output") }

// bounded keeps the start of what is written, and lets the writer carry on.
type bounded struct{ kept []byte }

func (b *bounded) Write(p []byte) (int, error) {
	b.kept = append(b.kept, p[:min(len(p), apikey.MaxText-len(b.kept))]...)
	return len(p), nil
}
