package aws

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"

	sdk "github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/aws/arn"
	"github.com/aws/aws-sdk-go-v2/service/secretsmanager"

	"github.com/keyrelay/keyrelay/providers"
)

var (
	validName = regexp.MustCompile(`^[A-Za-z0-9/_+=.@-]+$`)
	arnSuffix = regexp.MustCompile(`-[A-Za-z0-9]{6}$`)
)

// Resolve implements [providers.Provider].
func (s *Store) Resolve(ref providers.Ref) (providers.Place, error) {
	name := ref.Path
	if parsed, err := arn.Parse(ref.Path); err == nil {
		resource, isSecret := strings.CutPrefix(parsed.Resource, "secret:")
		if region := s.client.Options().Region; !isSecret || parsed.Region != region {
			return providers.Place{}, fmt.Errorf("the ARN is not that of a secret in the store's region, %s", region)
		}
		name = arnSuffix.ReplaceAllString(resource, "")
	}
	if !validName.MatchString(name) {
		return providers.Place{}, errors.New(`an AWS path is an ARN, or a name of letters, digits and "/_+=.@-"`)
	}
	return providers.Place{Ref: ref, Backend: s.backend, Name: name, Shareable: true}, nil
}

// Identify implements [providers.Identifier]. An ARN does not show whether its last six
// characters are AWS's or part of the name, nor whether its account is the store's own.
func (s *Store) Identify(ctx context.Context, place providers.Place) (providers.Place, error) {
	about, err := s.client.DescribeSecret(ctx, &secretsmanager.DescribeSecretInput{SecretId: &place.Path})
	if err != nil {
		return place, explain(err, place.Ref)
	}
	full, err := arn.Parse(sdk.ToString(about.ARN))
	if err != nil {
		return place, err
	}
	// A name is always looked up in the store's own account.
	own, err := s.client.DescribeSecret(ctx, &secretsmanager.DescribeSecretInput{SecretId: about.Name})
	switch {
	case err != nil && code(err) != notFound && !isDenial(err):
		return place, explain(err, place.Ref)
	case err != nil || sdk.ToString(own.ARN) != full.String():
		place.Backend = s.service + " " + full.AccountID
	}
	place.Name = sdk.ToString(about.Name)
	return place, nil
}
