package client

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/http/httptrace"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
)

// longUpload is the size from which a body may still be on its way when the reply comes.
const longUpload = 2 << 10

// connections makes up for two ways in which net/http loses a request that a plain client
// would not. It works through httptrace, so it applies to any Base.
type connections struct {
	idleLimit atomic.Int64 // a time.Duration; zero until the vendor names one
}

// watch returns the context in which to send a request.
func (c *connections) watch(request *http.Request, replayable bool) context.Context {
	ctx, idleLimit := request.Context(), time.Duration(c.idleLimit.Load())
	long := request.ContentLength > longUpload || request.ContentLength <= 0 && request.Body != nil && request.Body != http.NoBody
	if !long && idleLimit == 0 {
		return ctx
	}
	return httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		// If the vendor has given a connection up, a POST on it fails, and nobody can tell
		// whether it was carried out. On a connection that is closed here nothing can be
		// written, so net/http safely takes another.
		GotConn: func(got httptrace.GotConnInfo) {
			if replayable && idleLimit > 0 && got.IdleTime > idleLimit {
				_ = got.Conn.Close()
			}
		},
		// If the vendor replies early and closes, the upload fails, and net/http reports
		// whichever it notices first. Delaying the failure lets the reply win.
		WroteRequest: func(wrote httptrace.WroteRequestInfo) {
			if long && wrote.Err != nil && !errors.Is(wrote.Err, net.ErrClosed) {
				sleep(ctx, time.Second, nil)
			}
		},
	})
}

// learn takes the vendor's "Keep-Alive: timeout=N", less a margin for the way there.
func (c *connections) learn(response *http.Response) {
	for parameter := range strings.SplitSeq(response.Header.Get("Keep-Alive"), ",") {
		name, value, _ := strings.Cut(strings.TrimSpace(parameter), "=")
		if !strings.EqualFold(name, "timeout") {
			continue
		}
		if seconds, err := strconv.ParseUint(value, 10, 16); err == nil {
			timeout := time.Duration(seconds) * time.Second
			c.idleLimit.Store(int64(max(timeout-time.Second, timeout/2, 1)))
		}
	}
}
