package server

import (
	"bytes"
	"crypto/tls"
	"errors"
	"log/slog"
	"os"
	"sync"

	"github.com/keyrelay/keyrelay/internal/server/config"
)

// A certificate follows its files, so that renewing it needs no restart. Reading
// two small files costs little beside the handshake that asks for them.
type certificate struct {
	files config.TLS
	log   *slog.Logger

	mu      sync.Mutex
	content []byte // as last read, sound or not
	parsed  *tls.Certificate
}

func (c *certificate) load() error {
	cert, certErr := os.ReadFile(c.files.CertFile)
	key, keyErr := os.ReadFile(c.files.KeyFile)
	content := append(bytes.Clone(cert), key...)
	if c.parsed != nil && bytes.Equal(content, c.content) {
		return nil
	}
	c.content = content
	if err := errors.Join(certErr, keyErr); err != nil {
		return err
	}
	parsed, err := tls.X509KeyPair(cert, key)
	if err == nil {
		c.parsed = &parsed
	}
	return err
}

func (c *certificate) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.load(); err != nil {
		// Often only one of the two files has been replaced so far.
		c.log.Warn("keeping the previous TLS certificate", "error", err)
	}
	return c.parsed, nil
}
