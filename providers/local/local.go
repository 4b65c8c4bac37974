// Package local is the built-in store: one age-encrypted file for each secret.
// "age -d -i master.key FILE" opens one without Keyrelay.
//
// Writes are conditional within one process, so it serves one node only.
package local

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/atomicfile"
	"github.com/keyrelay/keyrelay/internal/seal"
	"github.com/keyrelay/keyrelay/providers"
)

var validPath = regexp.MustCompile(`^[A-Za-z0-9._/-]+$`)

// A Store is a directory of sealed files.
type Store struct {
	dir     string
	sealer  *seal.Sealer
	writing sync.Mutex
}

// New returns the store in dir, sealed to masterKey, an age identity.
func New(dir, masterKey string) (*Store, error) {
	sealer, err := seal.New(masterKey)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	return &Store{dir: dir, sealer: sealer}, nil
}

// Resolve implements [providers.Provider].
func (s *Store) Resolve(ref providers.Ref) (providers.Place, error) {
	if len(ref.Path) > 200 || !validPath.MatchString(ref.Path) {
		return providers.Place{}, errors.New(`a local path is up to 200 letters, digits and "._/-"`)
	}
	// Case is folded because some file systems fold it.
	place := providers.Place{Ref: ref, Backend: "local", Name: ref.Path, FoldsCase: true, Shareable: true}
	return place, providers.CheckSegments(ref.Path)
}

// file keeps the directory flat: "+" cannot occur in a path.
func (s *Store) file(ref providers.Ref) string {
	return filepath.Join(s.dir, strings.ToLower(strings.ReplaceAll(ref.Path, "/", "+"))+".age")
}

// Read implements [providers.Provider].
func (s *Store) Read(_ context.Context, ref providers.Ref) (providers.Snapshot, error) {
	text, version, err := s.open(ref)
	if err != nil {
		return providers.Snapshot{}, err
	}
	replace := func(_ context.Context, key apikey.Key, _ string) error {
		s.writing.Lock()
		defer s.writing.Unlock()
		if _, now, err := s.open(ref); err != nil {
			return err
		} else if now != version {
			return providers.ErrConflict
		}
		return atomicfile.Write(s.file(ref), s.sealer.Seal([]byte(providers.Merge(text, ref.Field, key))))
	}
	return providers.Snapshot{Value: providers.Inspect(text, ref.Field), Version: version, Replace: replace}, nil
}

// ReadVersion implements [providers.Provider]. Only the newest version is kept.
func (s *Store) ReadVersion(ctx context.Context, ref providers.Ref, version providers.Version) (providers.Value, error) {
	now, err := s.Read(ctx, ref)
	if err == nil && now.Version != version {
		return providers.Value{}, providers.ErrNoVersion
	}
	return now.Value, err
}

// Preflight implements [providers.Provider] by writing a scratch file.
func (s *Store) Preflight(context.Context, providers.Ref) ([]string, error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	scratch := filepath.Join(s.dir, ".preflight")
	if err := atomicfile.Write(scratch, []byte("\n")); err != nil {
		return nil, fmt.Errorf("the directory is not writable: %w", err)
	}
	return nil, os.Remove(scratch)
}

func (s *Store) open(ref providers.Ref) (string, providers.Version, error) {
	box, err := os.ReadFile(s.file(ref))
	if errors.Is(err, fs.ErrNotExist) {
		return "", "", nil
	} else if err != nil {
		return "", "", err
	}
	text, err := s.sealer.Open(box)
	if err != nil {
		return "", "", fmt.Errorf("%s is %w; restore it, or move it aside", s.file(ref), err)
	}
	sum := sha256.Sum256(box)
	return string(text), providers.Version(hex.EncodeToString(sum[:8])), nil
}
