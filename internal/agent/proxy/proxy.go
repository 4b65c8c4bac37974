// Package proxy stands in for the vendor, so that a program never holds the key and
// sees no failure during a rotation.
package proxy

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/outbound"
	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/vendors"
)

const (
	// maxHeld bounds the bodies that the proxy has in memory at once.
	maxHeld = 256 << 20
	// minToken is the least length of the proxy's own token.
	minToken = 16
)

// Options describe a proxy.
type Options struct {
	Vendor *vendors.Profile
	Addr   string
	Token  string // callers must send it in place of the key; needed beyond loopback
	Hold   time.Duration
	Log    *slog.Logger
}

// A Proxy forwards a program's requests to the vendor, with the current key.
type Proxy struct {
	Options
	listener net.Listener
	local    bool
	held     *semaphore.Weighted

	follower *client.Follower
	forward  httputil.ReverseProxy
}

// Listen opens the proxy's port. Its Addr is then the one that it got.
func Listen(ctx context.Context, options Options) (*Proxy, error) {
	p := &Proxy{Options: options, local: outbound.IsLoopback(options.Addr), held: semaphore.NewWeighted(maxHeld)}
	if !p.local && p.Token == "" {
		return nil, fmt.Errorf("anyone who can reach %s could use the shop's key; listen on 127.0.0.1, or set KEYRELAY_PROXY_TOKEN and have callers send it as %s", p.Addr, p.Vendor.Send.Header)
	} else if p.Token != "" && len(p.Token) < minToken {
		return nil, fmt.Errorf("KEYRELAY_PROXY_TOKEN must have %d characters or more", minToken)
	}
	redact.Register(p.Token)
	var err error
	if p.listener, err = new(net.ListenConfig).Listen(ctx, "tcp", p.Addr); err != nil {
		return nil, err
	}
	p.Addr = p.listener.Addr().String()
	return p, nil
}

// Serve forwards requests until ctx ends, and then finishes those under way. The
// follower should outlive it, since a request that is held needs the next key.
func (p *Proxy) Serve(ctx context.Context, follower *client.Follower) error {
	base := outbound.Transport()
	base.DisableCompression = true // that is between the caller and the vendor
	defer base.CloseIdleConnections()
	p.follower = follower
	p.forward = httputil.ReverseProxy{
		Rewrite: rewrite, BufferPool: new(buffers), ErrorHandler: p.unreachable, ErrorLog: slog.NewLogLogger(p.Log.Handler(), slog.LevelWarn),
		Transport: &client.Transport{Follower: follower, Base: base, Hold: p.Hold},
	}
	server := &http.Server{Handler: p, ErrorLog: p.forward.ErrorLog, ReadHeaderTimeout: 10 * time.Second, ReadTimeout: 2 * time.Minute, IdleTimeout: 10 * time.Minute}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(p.listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), max(p.Hold, 0)+5*time.Second)
	defer cancel()
	return errors.Join(server.Shutdown(ctx), server.Close())
}

func (p *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if refusal := p.admit(r); refusal != nil {
		refusal.write(w)
		return
	}
	vendor, err := p.vendor(r.Context())
	if err != nil {
		(&refusal{http.StatusServiceUnavailable, err.Error()}).write(w)
		return
	}
	body := heldBody{budget: p.held}
	defer body.release()
	if refusal := body.read(r); refusal != nil {
		refusal.write(w)
		return
	}
	r.URL.Scheme = vendor.Scheme
	r.URL.Host = vendor.Host
	r.URL.User = nil
	if vendor.Path != "" {
		r.URL.RawPath = vendor.EscapedPath() + r.URL.EscapedPath()
		r.URL.Path = vendor.Path + r.URL.Path
	}
	p.forward.ServeHTTP(w, r)
}

// vendor returns where requests go, which the proxy learns with its first key.
func (p *Proxy) vendor(ctx context.Context) (*url.URL, error) {
	ctx, cancel := context.WithTimeout(ctx, max(p.Hold, 5*time.Second))
	defer cancel()
	credential, err := p.follower.Current(ctx)
	if err != nil {
		return nil, err
	}
	return url.Parse(credential.APIURL)
}

func rewrite(r *httputil.ProxyRequest) {
	r.Out.Host = ""
	r.Out.URL.RawQuery = r.In.URL.RawQuery // as it came: the proxy does not read it
	// The vendor holds a Referer against the shop's domain.
	for _, name := range []string{"Referer", "Upgrade", "Connection", "Expect"} {
		delete(r.Out.Header, name)
	}
	if r.Out.GetBody != nil {
		r.Out.Body, _ = r.Out.GetBody() // a body known to be in memory goes out with its headers
	}
}

func (p *Proxy) unreachable(w http.ResponseWriter, r *http.Request, err error) {
	if r.Context().Err() == nil {
		p.Log.Warn("cannot reach the vendor", "error", err)
	}
	(&refusal{http.StatusBadGateway, "cannot reach the vendor: " + err.Error()}).write(w)
}

// buffers spares each reply the 32 KiB that ReverseProxy would allocate.
type buffers struct{ pool sync.Pool }

type buffer [32 << 10]byte

func (b *buffers) Get() []byte {
	if reused, ok := b.pool.Get().(*buffer); ok {
		return reused[:]
	}
	return new(buffer)[:]
}

func (b *buffers) Put(used []byte) { b.pool.Put((*buffer)(used)) }
