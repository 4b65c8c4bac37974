package aws

import (
	"context"
	"slices"

	sdk "github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/aws/arn"
	"github.com/aws/aws-sdk-go-v2/service/secretsmanager"

	"github.com/keyrelay/keyrelay/providers"
)

// Preflight implements [providers.Provider]. It makes both calls of a write in a
// form that changes no value: it puts the current version again, which AWS
// ignores, and moves Keyrelay's own label to it.
func (s *Store) Preflight(ctx context.Context, ref providers.Ref) (warnings []string, err error) {
	about, err := s.client.DescribeSecret(ctx, &secretsmanager.DescribeSecretInput{SecretId: &ref.Path})
	switch {
	case code(err) == notFound && arn.IsARN(ref.Path):
		return nil, errNoSuchARN
	case code(err) == notFound:
		return []string{providers.NotProven("the secret does not exist, and making it needs secretsmanager:CreateSecret")}, nil
	case err != nil:
		return nil, explain(err, ref)
	case about.DeletedDate != nil:
		return nil, errDeleted
	case sdk.ToBool(about.RotationEnabled):
		warnings = append(warnings, `AWS's own rotation is switched on and may overwrite the key; switch it off with "aws secretsmanager cancel-rotate-secret"`)
	}
	secret, err := s.getCurrent(ctx, ref)
	if err != nil {
		return nil, err
	}
	if secret.VersionId == nil {
		return append(warnings, providers.NotProven("the secret has no value yet")), nil
	}
	if err := s.rehearse(ctx, ref, secret, about.VersionIdsToStages); isDenial(err) {
		return nil, explain(err, ref)
	} else if err != nil {
		warnings = append(warnings, providers.NotProven(explain(err, ref).Error()))
	}
	return warnings, nil
}

func (s *Store) rehearse(ctx context.Context, ref providers.Ref, secret *secretsmanager.GetSecretValueOutput, labels map[string][]string) error {
	move := &secretsmanager.UpdateSecretVersionStageInput{SecretId: &ref.Path, VersionStage: new(staged), MoveToVersionId: secret.VersionId}
	for version, held := range labels {
		if slices.Contains(held, staged) && version != *secret.VersionId {
			move.RemoveFromVersionId = &version
		}
	}
	if _, err := s.client.UpdateSecretVersionStage(ctx, move); err != nil {
		return err
	}
	_, err := s.client.PutSecretValue(ctx, &secretsmanager.PutSecretValueInput{
		SecretId: &ref.Path, ClientRequestToken: secret.VersionId, VersionStages: []string{staged},
		SecretString: secret.SecretString, SecretBinary: secret.SecretBinary,
	})
	return err
}
