// Package azure keeps keys in Azure Key Vault.
//
// SetSecret has no condition, so a write lists the secret's versions before and
// after itself. If it turns out to have covered another writer's version, it
// puts that value back and reports a conflict. Callers thus see what a
// compare-and-swap would give them, though readers may briefly see both values.
package azure

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/security/keyvault/azsecrets"
	"golang.org/x/sync/errgroup"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/providers"
)

const (
	rotationTag = "keyrelay-rotation"
	maxTags     = 15
)

var validName = regexp.MustCompile(`^[A-Za-z0-9-]+$`)

// A Store is one key vault.
type Store struct {
	client  *azsecrets.Client
	backend string
}

// Resolve implements [providers.Provider].
func (s *Store) Resolve(ref providers.Ref) (providers.Place, error) {
	if len(ref.Path) > 127 || !validName.MatchString(ref.Path) {
		return providers.Place{}, errors.New(`an Azure name is up to 127 letters, digits and dashes; .NET reads "Neuroon--ApiKey" as Neuroon:ApiKey`)
	}
	return providers.Place{Ref: ref, Backend: s.backend, Name: ref.Path, FoldsCase: true}, nil
}

// Read implements [providers.Provider].
func (s *Store) Read(ctx context.Context, ref providers.Ref) (providers.Snapshot, error) {
	secret, err := s.get(ctx, ref, "")
	if err != nil {
		return providers.Snapshot{}, err
	}
	replace := func(ctx context.Context, key apikey.Key, rotation string) error {
		next := secret
		next.Value = new(providers.Merge(textOf(secret), ref.Field, key))
		next.Attributes = nil // the old key's expiry is not the new one's
		next.Tags = map[string]*string{}
		maps.Copy(next.Tags, secret.Tags)
		delete(next.Tags, rotationTag)
		if len(next.Tags) < maxTags {
			next.Tags[rotationTag] = &rotation
		}
		return s.swap(ctx, ref, versionOf(secret.ID), next)
	}
	return providers.Snapshot{Value: providers.Inspect(textOf(secret), ref.Field), Version: versionOf(secret.ID), Replace: replace}, nil
}

// ReadVersion implements [providers.Provider].
func (s *Store) ReadVersion(ctx context.Context, ref providers.Ref, version providers.Version) (providers.Value, error) {
	secret, err := s.get(ctx, ref, version)
	if errors.Is(err, errDisabled) || err == nil && secret.ID == nil {
		err = providers.ErrNoVersion
	}
	return providers.Inspect(textOf(secret), ref.Field), err
}

// Preflight implements [providers.Provider].
func (s *Store) Preflight(ctx context.Context, ref providers.Ref) ([]string, error) {
	secret, _, err := s.survey(ctx, ref)
	if err != nil {
		return nil, err
	}
	warnings := []string{providers.NotProven("Key Vault cannot test " + actionSet + " without making a version")}
	if a := secret.Attributes; a != nil && a.Expires != nil && a.Expires.Before(time.Now()) {
		warnings = append(warnings, "the current version has expired, and some readers skip it; a rotation writes one that does not expire")
	}
	return warnings, nil
}

func (s *Store) swap(ctx context.Context, ref providers.Ref, from providers.Version, next azsecrets.Secret) error {
	latest, known, err := s.survey(ctx, ref)
	if err != nil {
		return err
	} else if versionOf(latest.ID) != from {
		return providers.ErrConflict
	}
	ours, err := s.set(ctx, ref, next)
	if err != nil {
		return err
	}
	latest, all, err := s.survey(ctx, ref)
	if err != nil {
		return err
	}
	var intruder providers.Version
	for version, created := range all {
		if _, old := known[version]; !old && version != ours && (intruder == "" || created.After(all[intruder])) {
			intruder = version
		}
	}
	switch {
	case intruder == "":
		return nil
	case versionOf(latest.ID) != ours:
		return providers.ErrConflict // theirs came after ours, and stands
	}
	return s.uncover(ctx, ref, intruder, next)
}

// uncover makes another writer's version current again, after ours covered it.
func (s *Store) uncover(ctx context.Context, ref providers.Ref, version providers.Version, ours azsecrets.Secret) error {
	theirs, err := s.get(ctx, ref, version)
	if err == nil && textOf(theirs) == textOf(ours) {
		return nil
	}
	if err == nil {
		_, err = s.set(ctx, ref, theirs)
	}
	if err != nil {
		return fmt.Errorf("our write covered another writer's version, which could not be put back: %w", err)
	}
	return providers.ErrConflict
}

// survey returns the current version, and when each version was made.
func (s *Store) survey(ctx context.Context, ref providers.Ref) (latest azsecrets.Secret, all map[providers.Version]time.Time, err error) {
	var calls errgroup.Group
	calls.Go(func() (err error) { latest, err = s.get(ctx, ref, ""); return err })
	calls.Go(func() (err error) { all, err = s.versions(ctx, ref); return err })
	err = calls.Wait()
	return latest, all, err
}

// get returns a zero Secret for one that does not exist.
func (s *Store) get(ctx context.Context, ref providers.Ref, version providers.Version) (azsecrets.Secret, error) {
	reply, err := s.client.GetSecret(ctx, ref.Path, string(version), nil)
	if isNotFound(err) {
		return azsecrets.Secret{}, nil
	}
	return reply.Secret, explain(err, actionGet)
}

func (s *Store) set(ctx context.Context, ref providers.Ref, secret azsecrets.Secret) (providers.Version, error) {
	parameters := azsecrets.SetSecretParameters{Value: secret.Value, ContentType: secret.ContentType, Tags: secret.Tags}
	if a := secret.Attributes; a != nil {
		parameters.SecretAttributes = &azsecrets.SecretAttributes{Expires: a.Expires, NotBefore: a.NotBefore}
	}
	reply, err := s.client.SetSecret(ctx, ref.Path, parameters, nil)
	return versionOf(reply.ID), explain(err, actionSet)
}

func (s *Store) versions(ctx context.Context, ref providers.Ref) (map[providers.Version]time.Time, error) {
	all := map[providers.Version]time.Time{}
	for pages := s.client.NewListSecretPropertiesVersionsPager(ref.Path, nil); pages.More(); {
		page, err := pages.NextPage(ctx)
		if isNotFound(err) {
			break
		} else if err != nil {
			return nil, explain(err, actionList)
		}
		for _, item := range page.Value {
			var created time.Time
			if item.Attributes != nil && item.Attributes.Created != nil {
				created = *item.Attributes.Created
			}
			all[versionOf(item.ID)] = created
		}
	}
	return all, nil
}

func versionOf(id *azsecrets.ID) providers.Version {
	if id == nil {
		return ""
	}
	return providers.Version(id.Version())
}

func textOf(secret azsecrets.Secret) string {
	if secret.Value == nil {
		return ""
	}
	return *secret.Value
}
