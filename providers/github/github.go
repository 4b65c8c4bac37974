// Package github keeps keys in GitHub Actions secrets: of an organisation, a
// repository, or one of its environments. A value is sealed to GitHub's public
// key, and can neither be read back nor written on a condition.
package github

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strings"

	sdk "github.com/google/go-github/v93/github"
	"golang.org/x/crypto/nacl/box"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/providers"
)

// A Store is the secrets that one token or one app's installation reaches.
type Store struct {
	actions *sdk.ActionsService
	url     string
}

var validPath = regexp.MustCompile(`^([\w-]+)/(?:([\w.-]+)/(?:([^/]+)/)?)?([A-Za-z_]\w*)$`)

// A secret with no repo is an organisation's.
type secret struct{ owner, repo, environment, name string }

func parse(ref providers.Ref) secret {
	parts := validPath.FindStringSubmatch(ref.Path)
	return secret{parts[1], parts[2], parts[3], parts[4]}
}

// Resolve implements [providers.Provider].
func (s *Store) Resolve(ref providers.Ref) (providers.Place, error) {
	switch {
	case !validPath.MatchString(ref.Path) || strings.HasPrefix(strings.ToUpper(parse(ref).name), "GITHUB_"):
		return providers.Place{}, errors.New(`a GitHub path is "organisation/NAME", "owner/repo/NAME" or "owner/repo/environment/NAME", and NAME cannot start with GITHUB_`)
	case ref.Field != "":
		return providers.Place{}, errors.New(`a GitHub secret cannot be read, so its other fields would be lost; remove "field"`)
	}
	return providers.Place{Ref: ref, Backend: s.url, Name: ref.Path, FoldsCase: true, WriteOnly: true}, providers.CheckSegments(ref.Path)
}

// Read implements [providers.Provider]. It learns only whether the secret exists.
func (s *Store) Read(ctx context.Context, ref providers.Ref) (found providers.Snapshot, err error) {
	at := parse(ref)
	switch {
	case at.repo == "":
		_, _, err = s.actions.GetOrgSecret(ctx, at.owner, at.name)
	case at.environment == "":
		_, _, err = s.actions.GetRepoSecret(ctx, at.owner, at.repo, at.name)
	default:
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
	at := parse(ref)
	_, err := s.publicKey(ctx, at)
	if err == nil && at.repo == "" {
		_, err = s.sharing(ctx, at)
	}
	if err != nil {
		return nil, at.explain(err)
	}
	return []string{providers.NotProven("GitHub cannot test a write without making one")}, nil
}

func (s *Store) publicKey(ctx context.Context, at secret) (key *sdk.PublicKey, err error) {
	switch {
	case at.repo == "":
		key, _, err = s.actions.GetOrgPublicKey(ctx, at.owner)
	case at.environment == "":
		key, _, err = s.actions.GetRepoPublicKey(ctx, at.owner, at.repo)
	default:
		key, _, err = s.actions.GetEnvPublicKey(ctx, at.owner, at.repo, at.environment)
	}
	return key, err
}

// sharing returns which repositories may use an organisation's secret. Every write must
// say that anew, and it is not Keyrelay's to decide, so the secret must exist already.
func (s *Store) sharing(ctx context.Context, at secret) (request sdk.SecretOrgRequest, err error) {
	about, _, err := s.actions.GetOrgSecret(ctx, at.owner, at.name)
	if status(err) == http.StatusNotFound {
		return request, fmt.Errorf(`the organisation has no such secret; make it, and choose its repositories, with "gh secret set %s --org %s --repos REPO"`, at.name, at.owner)
	} else if err != nil {
		return request, err
	}
	request.Visibility = about.Visibility
	for page := 1; page != 0 && about.Visibility == "selected"; {
		listed, reply, err := s.actions.ListSelectedReposForOrgSecret(ctx, at.owner, at.name, &sdk.ListOptions{Page: page, PerPage: 100})
		if err != nil {
			return request, err
		}
		for _, repository := range listed.Repositories {
			request.SelectedRepositoryIDs = append(request.SelectedRepositoryIDs, repository.GetID())
		}
		page = reply.NextPage
	}
	return request, nil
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
	switch {
	case at.repo == "":
		var shared sdk.SecretOrgRequest
		if shared, err = s.sharing(ctx, at); err == nil {
			shared.KeyID, shared.EncryptedValue = body.KeyID, body.EncryptedValue
			_, err = s.actions.CreateOrUpdateOrgSecret(ctx, at.owner, at.name, shared)
		}
	case at.environment == "":
		_, err = s.actions.CreateOrUpdateRepoSecret(ctx, at.owner, at.repo, at.name, body)
	default:
		_, err = s.actions.CreateOrUpdateEnvSecret(ctx, at.owner, at.repo, at.environment, at.name, body)
	}
	return err
}
