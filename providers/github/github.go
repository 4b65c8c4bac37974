// Package github keeps keys in GitHub Actions secrets, of a repository or of one
// of its environments. A value is sealed to GitHub's public key, and can neither
// be read back nor written on a condition.
package github

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"os"
	"regexp"
	"strings"

	sdk "github.com/google/go-github/v93/github"
	"golang.org/x/crypto/nacl/box"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/outbound"
	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/providers"
)

// Config describes a GitHub server.
type Config struct {
	Token providers.Secret `yaml:"token"` // GITHUB_TOKEN by default
	URL   string           `yaml:"url"`   // of the API; for Enterprise Server it ends in /api/v3
}

// A Store is the repositories that one token reaches.
type Store struct {
	actions *sdk.ActionsService
	url     string
}

// New returns a Store without calling GitHub.
func New(_ context.Context, config Config) (*Store, error) {
	token := strings.TrimSpace(cmp.Or(string(config.Token), os.Getenv("GITHUB_TOKEN")))
	if token == "" {
		return nil, errors.New("no token: give the store one, or set GITHUB_TOKEN")
	}
	redact.Register(token)
	base := strings.TrimSuffix(cmp.Or(config.URL, "https://api.github.com"), "/") + "/"
	if err := providers.CheckURL("url", base); err != nil {
		return nil, err
	}
	client, err := sdk.NewClient(sdk.WithHTTPClient(outbound.Client(outbound.Transport())), sdk.WithAuthToken(token), sdk.WithURLs(&base, &base))
	if err != nil {
		return nil, err
	}
	return &Store{client.Actions, base}, nil
}

var validPath = regexp.MustCompile(`^([\w-]+)/([\w.-]+)/(?:([\w. -]+)/)?([A-Za-z_]\w*)$`)

type secret struct{ owner, repo, environment, name string }

func parse(ref providers.Ref) secret {
	parts := validPath.FindStringSubmatch(ref.Path)
	return secret{parts[1], parts[2], parts[3], parts[4]}
}

// Resolve implements [providers.Provider].
func (s *Store) Resolve(ref providers.Ref) (providers.Place, error) {
	switch {
	case !validPath.MatchString(ref.Path) || strings.HasPrefix(strings.ToUpper(parse(ref).name), "GITHUB_"):
		return providers.Place{}, errors.New(`a GitHub path is "owner/repo/NAME" or "owner/repo/environment/NAME", and NAME cannot start with GITHUB_`)
	case ref.Field != "":
		return providers.Place{}, errors.New(`a GitHub secret cannot be read, so its other fields would be lost; remove "field"`)
	}
	return providers.Place{Ref: ref, Backend: s.url, Name: ref.Path, FoldsCase: true, WriteOnly: true}, providers.CheckSegments(ref.Path)
}

// Read implements [providers.Provider]. It learns only whether the secret exists.
func (s *Store) Read(ctx context.Context, ref providers.Ref) (found providers.Snapshot, err error) {
	at := parse(ref)
	if at.environment == "" {
		_, _, err = s.actions.GetRepoSecret(ctx, at.owner, at.repo, at.name)
	} else {
		_, _, err = s.actions.GetEnvSecret(ctx, at.owner, at.repo, at.environment, at.name)
	}
	if err == nil {
		found.Content = providers.Hidden
	} else if status(err) != http.StatusNotFound {
		return found, at.explain(err)
	}
	found.Replace = func(ctx context.Context, key apikey.Key, _ string) error { return at.explain(s.put(ctx, at, key)) }
	return found, nil
}

// ReadVersion implements [providers.Provider].
func (s *Store) ReadVersion(context.Context, providers.Ref, providers.Version) (providers.Value, error) {
	return providers.Value{}, providers.ErrNoVersion
}

// Preflight implements [providers.Provider].
func (s *Store) Preflight(ctx context.Context, ref providers.Ref) ([]string, error) {
	if _, err := s.publicKey(ctx, parse(ref)); err != nil {
		return nil, parse(ref).explain(err)
	}
	return []string{providers.NotProven("GitHub cannot test a write without making one")}, nil
}

func (s *Store) publicKey(ctx context.Context, at secret) (key *sdk.PublicKey, err error) {
	if at.environment == "" {
		key, _, err = s.actions.GetRepoPublicKey(ctx, at.owner, at.repo)
	} else {
		key, _, err = s.actions.GetEnvPublicKey(ctx, at.owner, at.repo, at.environment)
	}
	return key, err
}

func (s *Store) put(ctx context.Context, at secret, key apikey.Key) error {
	public, err := s.publicKey(ctx, at)
	if err != nil {
		return err
	}
	recipient, err := base64.StdEncoding.DecodeString(public.GetKey())
	if err != nil || len(recipient) != 32 {
		return errors.New("the reply has no public key; check the store's url")
	}
	sealed, err := box.SealAnonymous(nil, []byte(key.Reveal()), (*[32]byte)(recipient), rand.Reader)
	if err != nil {
		return err
	}
	body := sdk.SecretRequest{KeyID: public.GetKeyID(), EncryptedValue: base64.StdEncoding.EncodeToString(sealed)}
	if at.environment == "" {
		_, err = s.actions.CreateOrUpdateRepoSecret(ctx, at.owner, at.repo, at.name, body)
	} else {
		_, err = s.actions.CreateOrUpdateEnvSecret(ctx, at.owner, at.repo, at.environment, at.name, body)
	}
	return err
}

func status(err error) int {
	if reply, ok := errors.AsType[*sdk.ErrorResponse](err); ok {
		return reply.Response.StatusCode
	}
	return 0
}

func (at secret) explain(err error) error {
	permission := "Secrets"
	if at.environment != "" {
		permission = "Environments"
	}
	switch status(err) {
	case http.StatusUnauthorized, http.StatusForbidden, http.StatusNotFound:
		return fmt.Errorf("not found or permission denied: the token needs %q (read and write) on %s/%s, and an environment must exist already", permission, at.owner, at.repo)
	case http.StatusTooManyRequests:
		return errors.New("throttled by GitHub; if this lasts, find what else uses the token")
	}
	return err
}
