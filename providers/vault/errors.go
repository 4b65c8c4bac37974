package vault

import (
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/hashicorp/vault/api"

	"github.com/keyrelay/keyrelay/providers"
)

// status returns the HTTP status of Vault's refusal, or 0.
func status(err error) int {
	if reply, ok := errors.AsType[*api.ResponseError](err); ok {
		return reply.StatusCode
	}
	return 0
}

// explain turns the error of a call that needed a capability into cause and remedy.
func (s *Store) explain(err error, ref providers.Ref, capability string) error {
	reply, ok := errors.AsType[*api.ResponseError](err)
	if !ok {
		return err
	}
	text := strings.Join(reply.Errors, "; ")
	switch {
	case strings.Contains(text, "check-and-set parameter did not match"):
		return providers.ErrConflict
	case strings.Contains(text, "is sealed"):
		return errors.New(`the Vault is sealed; unseal it with "vault operator unseal"`)
	case reply.StatusCode == http.StatusForbidden:
		return s.denied(ref, capability)
	case reply.StatusCode == http.StatusNotFound:
		return s.noMount()
	case reply.StatusCode == http.StatusTooManyRequests:
		return errors.New("throttled by one of Vault's rate limit quotas; raise it if this lasts")
	}
	return fmt.Errorf("got %d from Vault: %s", reply.StatusCode, text)
}

func (s *Store) denied(ref providers.Ref, capability string) error {
	return fmt.Errorf("permission denied: the token must be valid, and its policy must allow %q on %s", capability, s.dataPath(ref))
}

func (s *Store) noMount() error {
	return fmt.Errorf(`no KV engine is mounted at %q; check "mount" and "namespace" against "vault secrets list"`, s.mount)
}

func (s *Store) notVersioned() error {
	return fmt.Errorf(`the mount %q is not KV version 2, so it has no check-and-set; upgrade a KV version 1 mount with "vault kv enable-versioning %s"`, s.mount, s.mount)
}
