package e2e

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/Azure/azure-sdk-for-go/sdk/azidentity"
	"github.com/Azure/azure-sdk-for-go/sdk/security/keyvault/azsecrets"
	sdk "github.com/aws/aws-sdk-go-v2/aws"
	awsconfig "github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/secretsmanager"
	vaultapi "github.com/hashicorp/vault/api"

	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/testing/standin"
	"github.com/keyrelay/keyrelay/providers/aws"
	"github.com/keyrelay/keyrelay/providers/azure"
	"github.com/keyrelay/keyrelay/providers/providertest"
	"github.com/keyrelay/keyrelay/providers/vault"
)

// These tests use servers that others wrote, and go round the providers to write
// and read as another program would.

func (b *bed) moto() aws.Config {
	needsProgram(b.TB, "moto_server")
	endpoint := b.spawn(nil, "moto_server", "-H", "127.0.0.1", "-p", "0").says(`Running on (http://[\d.:]+)`)
	return aws.Config{Region: "eu-west-1", Endpoint: endpoint, AccessKeyID: "test", SecretAccessKey: "test"}
}

func (b *bed) vaultBackend(config vault.Config) providertest.Backend {
	outside := get(vaultapi.NewClient(nil))(b)
	kv := outside.KVv2(config.Mount)
	return providertest.Backend{
		Provider: get(vault.New(b.Context(), config))(b), Prefix: "shops/",
		Put: func(path, text string) {
			version := 0
			if old, err := kv.Get(b.Context(), path); err == nil {
				version = old.VersionMetadata.Version
			}
			get(outside.Logical().WriteBytesWithContext(b.Context(), config.Mount+"/data/"+path, fmt.Appendf(nil, `{"data":%s,"options":{"cas":%d}}`, text, version)))(b)
		},
		Get: func(path string) string { return string(get(json.Marshal(get(kv.Get(b.Context(), path))(b).Data))(b)) },
	}
}

func (b *bed) awsBackend(config aws.Config) providertest.Backend {
	outside := secretsmanager.NewFromConfig(get(awsconfig.LoadDefaultConfig(b.Context(), awsconfig.WithRegion(config.Region)))(b), func(o *secretsmanager.Options) {
		if config.Endpoint != "" {
			o.BaseEndpoint, o.Credentials = &config.Endpoint, credentials.NewStaticCredentialsProvider("test", "test", "")
		}
	})
	current := func(path string) (*secretsmanager.GetSecretValueOutput, error) {
		return outside.GetSecretValue(b.Context(), &secretsmanager.GetSecretValueInput{SecretId: &path, VersionStage: new("AWSCURRENT")})
	}
	return providertest.Backend{
		Provider: get(aws.New(b.Context(), config))(b), Prefix: "shops/",
		Get: func(path string) string { return sdk.ToString(get(current(path))(b).SecretString) },
		// By moving the label, because in moto a plain put can leave two versions current.
		Put: func(path, text string) {
			old, err := current(path)
			if err != nil {
				input := &secretsmanager.CreateSecretInput{Name: &path}
				if text != "" { // AWS has no empty value, only a secret with none
					input.SecretString = &text
				}
				get(outside.CreateSecret(b.Context(), input))(b)
				return
			}
			put := get(outside.PutSecretValue(b.Context(), &secretsmanager.PutSecretValueInput{SecretId: &path, SecretString: &text, VersionStages: []string{"OUTSIDE"}}))(b)
			get(outside.UpdateSecretVersionStage(b.Context(), &secretsmanager.UpdateSecretVersionStageInput{
				SecretId: &path, VersionStage: new("AWSCURRENT"), MoveToVersionId: put.VersionId, RemoveFromVersionId: old.VersionId,
			}))(b)
		},
	}
}

func TestConformanceOnMoto(t *testing.T) {
	b := newBed(t)
	providertest.Run(t, b.awsBackend(b.moto()))
}

func TestWholeRotationsOnServersThatOthersWrote(t *testing.T) {
	needsProgram(t, "aws")
	b := newBed(t)
	v, moto, generated := b.realVault("-dev-tls"), b.moto(), standin.NewGeneratedAzure(t)
	const mount = "teams/web/kv"
	v.write("sys/mounts/"+mount, `{"type":"kv-v2"}`)
	b.eventually("the mount", func() bool {
		_, err := v.root.Logical().WriteBytes(mount+"/config", []byte(`{"cas_required":true}`))
		return err == nil
	})
	kv := v.root.KVv2(mount)
	v.configure("mount: " + mount + ", token: " + v.root.Token())
	b.stores += b.awsStore(moto.Endpoint) + b.azureStore(generated, standin.GeneratedAzureTenant)
	b.awsBackend(moto).Put("shops/acme", "") // as Terraform leaves it
	b.start()
	b.register()
	for _, spoil := range []func() error{
		func() error { return nil },
		func() error { return kv.Delete(b.Context(), "shops/acme") },
		func() error { return kv.Destroy(b.Context(), "shops/acme", []int{2}) },
	} {
		b.must(spoil())
		get(b.Rotate(b.Context(), acme, client.RotateOptions{}))(b)
		key := b.rotate()
		want(b, "Vault", fmt.Sprint(get(kv.Get(b.Context(), "shops/acme"))(b).Data["api_key"]), key.Reveal())
		want(b, "Azure", generated.Get("Neuroon--ApiKey"), key.Reveal())
	}
	read := exec.CommandContext(t.Context(), "aws", "secretsmanager", "get-secret-value", "--endpoint-url", moto.Endpoint, "--region", moto.Region,
		"--secret-id", "shops/acme", "--version-stage", "AWSCURRENT", "--query", "SecretString", "--output", "text")
	read.Env = append(os.Environ(), "AWS_ACCESS_KEY_ID=test", "AWS_SECRET_ACCESS_KEY="+rand.Text())
	want(b, "what the aws command reads", strings.TrimSpace(string(get(read.Output())(b))), b.vendor.Keys()[2].Reveal())
}

// TestYourOwnStores runs only when asked to, since it writes to real ones. See docs/tested.md.
func TestYourOwnStores(t *testing.T) {
	stores := strings.Fields(os.Getenv("KEYRELAY_TEST_STORES"))
	if len(stores) == 0 {
		t.Skip("KEYRELAY_TEST_STORES names no store")
	}
	b := newBed(t)
	for _, store := range stores {
		var backend providertest.Backend
		switch kind, where, _ := strings.Cut(store, "="); kind {
		case "vault":
			backend = b.vaultBackend(vault.Config{Mount: where})
		case "aws":
			backend = b.awsBackend(aws.Config{Region: where})
		case "azure":
			outside := get(azsecrets.NewClient(where, get(azidentity.NewDefaultAzureCredential(nil))(b), nil))(b)
			backend = providertest.Backend{
				Provider: get(azure.New(b.Context(), azure.Config{URL: where}))(b),
				Put: func(name, text string) {
					get(outside.SetSecret(b.Context(), name, azsecrets.SetSecretParameters{Value: &text}, nil))(b)
				},
				Get: func(name string) string { return *get(outside.GetSecret(b.Context(), name, "", nil))(b).Value },
			}
		default:
			b.must(errors.New("a store is vault=MOUNT, aws=REGION or azure=URL"))
		}
		t.Run(store, func(t *testing.T) { providertest.Run(t, backend) })
	}
}
