package vault

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/hashicorp/vault/api"
	"github.com/hashicorp/vault/api/auth/approle"
	"github.com/hashicorp/vault/api/auth/kubernetes"

	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/internal/textfile"
	"github.com/keyrelay/keyrelay/providers"
)

// AppRole logs in with a role id and a secret id.
type AppRole struct {
	RoleID       string           `yaml:"role_id"`
	SecretID     providers.Secret `yaml:"secret_id"`
	SecretIDFile string           `yaml:"secret_id_file"`
	Mount        string           `yaml:"mount"` // "approle" by default
}

func (a *AppRole) method() (api.AuthMethod, error) {
	secretID := string(a.SecretID)
	if a.SecretIDFile != "" {
		var err error
		if secretID, err = textfile.ReadSecret(a.SecretIDFile); err != nil {
			return nil, err
		}
		redact.Register(secretID)
	}
	return approle.NewAppRoleAuth(a.RoleID, &approle.SecretID{FromString: secretID}, approle.WithMountPath(cmp.Or(a.Mount, "approle")))
}

// Kubernetes logs in with the pod's service account.
type Kubernetes struct {
	Role      string `yaml:"role"`
	TokenFile string `yaml:"token_file"` // the pod's own by default
	Mount     string `yaml:"mount"`      // "kubernetes" by default
}

// method reads the file at each login, because the kubelet replaces it.
func (k *Kubernetes) method() (api.AuthMethod, error) {
	jwt, err := textfile.ReadSecret(cmp.Or(k.TokenFile, "/var/run/secrets/kubernetes.io/serviceaccount/token"))
	if err != nil {
		return nil, err
	}
	return kubernetes.NewKubernetesAuth(k.Role, kubernetes.WithServiceAccountToken(jwt), kubernetes.WithMountPath(cmp.Or(k.Mount, "kubernetes")))
}

// A session keeps a working token on the client, which the SDK does not do.
type session struct {
	client    *api.Client
	tokenFile string
	method    func() (api.AuthMethod, error) // nil when the token is given

	mu      sync.Mutex
	lease   time.Duration // of the last login; zero if it does not expire
	expires time.Time     // when to stop trusting a token from a login
}

func newSession(client *api.Client, config Config) (*session, error) {
	s := &session{client: client, tokenFile: config.TokenFile}
	ways := 0
	for _, given := range []bool{config.Token != "", config.TokenFile != "", config.AppRole != nil, config.Kubernetes != nil} {
		if given {
			ways++
		}
	}
	switch {
	case ways > 1:
		return nil, errors.New("give only one of token, token_file, approle and kubernetes")
	case config.AppRole != nil:
		if a := config.AppRole; a.RoleID == "" || (a.SecretID == "") == (a.SecretIDFile == "") {
			return nil, errors.New("approle needs role_id, and one of secret_id and secret_id_file")
		}
		s.method = config.AppRole.method
	case config.Kubernetes != nil:
		if config.Kubernetes.Role == "" {
			return nil, errors.New("kubernetes needs a role")
		}
		s.method = config.Kubernetes.method
	}
	if ways == 1 {
		client.ClearToken() // VAULT_TOKEN must not stand in for a failed login
	}
	s.use(cmp.Or(string(config.Token), client.Token()))
	return s, nil
}

func (s *session) use(token string) {
	redact.Register(token)
	s.client.SetToken(token)
}

// do makes a call with a token, and once more with a new one if Vault has
// dropped the first.
func (s *session) do(ctx context.Context, call func() error) error {
	token, err := s.ensure(ctx, "")
	if err != nil {
		return err
	}
	err = call()
	if status(err) != http.StatusForbidden || s.method == nil {
		return err
	}
	// A missing capability is a 403 too, and a new login would not cure it.
	if _, lookupErr := s.client.Auth().Token().LookupSelfWithContext(ctx); lookupErr == nil && s.client.Token() == token {
		return err
	}
	if _, err := s.ensure(ctx, token); err != nil {
		return err
	}
	return call()
}

// ensure returns the client's token, after replacing it if it is missing, too
// old, or the one named as dead.
func (s *session) ensure(ctx context.Context, dead string) (string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	token := s.client.Token()
	switch {
	case s.tokenFile != "":
		saved, err := textfile.ReadSecret(s.tokenFile)
		if err != nil {
			return "", fmt.Errorf("token_file: %w", err)
		}
		if saved != token {
			s.use(saved)
		}
	case s.method == nil && token == "":
		return "", errors.New("no Vault token: set VAULT_TOKEN, or give the store token_file, approle or kubernetes")
	case s.method != nil && (token == "" || token == dead || s.lease > 0 && time.Now().After(s.expires)):
		if err := s.login(ctx); err != nil {
			// Not wrapped: its status must not be taken for the caller's own.
			return "", errors.New("logging in to Vault: " + err.Error())
		}
	}
	return s.client.Token(), nil
}

func (s *session) login(ctx context.Context) error {
	method, err := s.method()
	if err != nil {
		return err
	}
	reply, err := method.Login(ctx, s.client)
	if err != nil {
		return err
	}
	if reply == nil || reply.Auth == nil {
		return errors.New("the reply holds no token")
	}
	s.use(reply.Auth.ClientToken)
	s.lease = time.Duration(reply.Auth.LeaseDuration) * time.Second
	s.expires = time.Now().Add(s.lease * 9 / 10)
	return nil
}

// keepAlive renews the token until ctx ends, so that a rotation after months of
// quiet finds it working.
func (s *session) keepAlive(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(s.renew(ctx)):
		}
	}
}

// renew extends the token's life, and returns how long to wait before the next time.
func (s *session) renew(ctx context.Context) time.Duration {
	const afterFailure, withoutLease = 5 * time.Second, time.Minute
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	token, err := s.ensure(ctx, "")
	if err != nil {
		return afterFailure
	}
	reply, err := s.client.Auth().Token().RenewSelfWithContext(ctx, 0)
	if status(err)/100 == 4 || err == nil && (reply == nil || reply.Auth == nil) {
		return withoutLease // not renewable; ensure replaces it when it is old
	} else if err != nil {
		return afterFailure
	}
	life := time.Duration(reply.Auth.LeaseDuration) * time.Second
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.client.Token() == token {
		// Near its maximum life a token gets ever shorter leases. This then
		// falls in the past, and the next call logs in again.
		s.expires = time.Now().Add(life - s.lease/10)
	}
	return max(life/2, time.Second/2)
}
