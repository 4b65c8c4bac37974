package server

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/keyrelay/keyrelay/internal/atomicfile"
	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/internal/seal"
	"github.com/keyrelay/keyrelay/internal/server/access"
	"github.com/keyrelay/keyrelay/internal/server/audit"
	"github.com/keyrelay/keyrelay/internal/server/config"
	"github.com/keyrelay/keyrelay/internal/server/ledger"
	"github.com/keyrelay/keyrelay/internal/textfile"
)

// Where the server's own two secrets come from: a variable, or else a file in the
// data directory.
const (
	adminTokenVariable = "KEYRELAY_ADMIN_TOKEN" //nolint:gosec // a name, and no credential
	masterKeyVariable  = "KEYRELAY_MASTER_KEY"
	AdminTokenFile     = "admin.token"
	masterKeyFile      = "master.key"
)

type secrets struct {
	adminToken, masterKey string
	sealer                *seal.Sealer
	// The seed is sealed with the master key. What derives from it therefore
	// survives a change of master key, and opening it proves that key right.
	seed []byte
}

func (s *secrets) derive(purpose string) []byte {
	mac := hmac.New(sha256.New, s.seed)
	mac.Write([]byte(purpose))
	return mac.Sum(nil)
}

func (s *secrets) chain() audit.Chain { return audit.Chain{Key: s.derive("audit")} }

// signing differs for each receiver, so that a channel cannot call an issuer.
func (s *secrets) signing(receiver string) string {
	return "whsec_" + base64.StdEncoding.EncodeToString(s.derive("signing "+receiver))
}

func (s *Server) loadSecrets(ctx context.Context, db *ledger.Ledger) (*secrets, error) {
	found, err := unlock(ctx, db, s.config, s.Getenv)
	if err != nil {
		return nil, err
	}
	found.adminToken = strings.TrimSpace(s.Getenv(adminTokenVariable))
	if found.adminToken == "" {
		s.AdminTokenFile = filepath.Join(s.config.DataDir, AdminTokenFile)
		if found.adminToken, err = readOrMake(s.AdminTokenFile, access.NewSecret); err != nil {
			return nil, err
		}
	}
	if len(found.adminToken) < 32 {
		return nil, fmt.Errorf("the admin token (%s, or %s) must have 32 characters or more", adminTokenVariable, AdminTokenFile)
	}
	redact.Register(found.adminToken)
	return found, nil
}

// unlock finds the master key and opens the seed. At the first start it makes both.
func unlock(ctx context.Context, db *ledger.Ledger, c *config.Config, getenv func(string) string) (*secrets, error) {
	if _, err := os.Stat(filepath.Join(c.DataDir, nextKeyFile)); c.DataDir != "" && err == nil {
		return nil, errors.New(`a change of master key is unfinished; run "keyrelay rekey" again`)
	}
	box, err := db.Seed(ctx)
	if err != nil {
		return nil, err
	}
	found := &secrets{masterKey: string(textfile.Decode([]byte(getenv(masterKeyVariable))))}
	source := masterKeyVariable
	if found.masterKey == "" {
		source = filepath.Join(c.DataDir, masterKeyFile)
		if box == nil {
			found.masterKey, err = readOrMake(source, seal.NewMasterKey)
		} else if found.masterKey, err = textfile.ReadSecret(source); errors.Is(err, fs.ErrNotExist) {
			err = fmt.Errorf("the database was made with a master key that is not here; put it in %s, or set %s", source, masterKeyVariable)
		}
		if err != nil {
			return nil, err
		}
	}
	if found.sealer, err = seal.New(strings.TrimSpace(found.masterKey)); err != nil {
		return nil, fmt.Errorf("%s: %w", source, err)
	}
	if box == nil {
		found.seed = make([]byte, 32)
		rand.Read(found.seed)
		if err := db.StoreSeed(ctx, found.sealer.Seal(found.seed), found.chain().Start()); err != nil {
			return nil, err
		}
		if box, err = db.Seed(ctx); err != nil {
			return nil, err
		}
	}
	if found.seed, err = found.sealer.Open(box); err != nil {
		return nil, fmt.Errorf("the master key in %s is not the one that this database was made with", source)
	}
	return found, nil
}

func readOrMake(file string, fresh func() string) (string, error) {
	secret, err := textfile.ReadSecret(file)
	if !errors.Is(err, fs.ErrNotExist) {
		return secret, err
	}
	secret = fresh()
	return secret, atomicfile.Write(file, []byte(secret+"\n"))
}
