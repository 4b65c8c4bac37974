package server

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/keyrelay/keyrelay/internal/server/api"
)

// shutdownGrace is how long requests may take to finish once waits are cut short.
const shutdownGrace = 20 * time.Second

func (s *Server) listen(ctx context.Context) (net.Listener, error) {
	var secure *tls.Config
	if files := s.config.TLS; files != nil {
		certificate := &certificate{files: *files, log: s.Log}
		if err := certificate.load(); err != nil {
			return nil, s.config.Mistake(err, "tls")
		}
		secure = &tls.Config{GetCertificate: certificate.get, MinVersion: tls.VersionTLS12, NextProtos: []string{"h2", "http/1.1"}}
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", s.config.Listen)
	if err != nil {
		return nil, fmt.Errorf(`%w; choose another address with "listen" in the configuration`, err)
	}
	if secure == nil {
		s.URL = "http://" + listener.Addr().String()
		return listener, nil
	}
	s.URL = "https://" + listener.Addr().String()
	return tls.NewListener(listener, secure), nil
}

// consoleURL is empty if the server listens on every address and has not been told its own.
func (s *Server) consoleURL(listener net.Listener) string {
	if listener.Addr().(*net.TCPAddr).IP.IsUnspecified() {
		return s.config.PublicURL
	}
	return cmp.Or(s.config.PublicURL, s.URL)
}

func (s *Server) serve(life context.Context, listener net.Listener, handler http.Handler, drain func()) {
	server := &http.Server{
		Handler: handler, ErrorLog: slog.NewLogLogger(s.Log.Handler(), slog.LevelDebug),
		ReadHeaderTimeout: 10 * time.Second, ReadTimeout: 30 * time.Second, WriteTimeout: api.MaxWait + time.Minute,
		IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 64 << 10,
	}
	go func() {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			s.failed <- err
		}
	}()
	s.onClose(func() {
		drain()
		ctx, cancel := context.WithTimeout(life, shutdownGrace)
		defer cancel()
		s.logIfError("shutting down", errors.Join(server.Shutdown(ctx), server.Close()))
	})
}
