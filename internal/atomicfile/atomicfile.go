// Package atomicfile replaces a file so that a reader, or a crash, finds the
// whole old content or the whole new one. The libraries for this either leave
// out Windows or do not keep the owner and sync the directory.
package atomicfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// Write durably replaces the named file's content. An existing file keeps its
// mode and owner; a new one is private to the user.
func Write(name string, data []byte) error {
	return withCopy(name, data, func(temp string) error {
		if err := os.Rename(temp, name); err != nil {
			return err
		}
		return syncDir(filepath.Dir(name))
	})
}

// Try does all that Write does short of replacing the file, to show that it could.
func Try(name string) error { return withCopy(name, nil, func(string) error { return nil }) }

// withCopy calls use with a temporary file beside the named one, of the same mode and owner.
func withCopy(name string, data []byte, use func(temp string) error) error {
	// The name ends as the real one does, so that a web server treats a
	// half-written PHP file as PHP and not as text to hand out.
	temp, err := os.CreateTemp(filepath.Dir(name), ".keyrelay-*-"+filepath.Base(name))
	if err != nil {
		return err
	}
	defer os.Remove(temp.Name())
	if err := errors.Join(fill(temp, name, data), temp.Close()); err != nil {
		return err
	}
	return use(temp.Name())
}

func fill(temp *os.File, name string, data []byte) error {
	if _, err := temp.Write(data); err != nil {
		return err
	}
	switch old, err := os.Stat(name); {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return err
	default:
		if err := errors.Join(copyOwner(temp, old), temp.Chmod(old.Mode())); err != nil {
			return err
		}
	}
	return temp.Sync()
}
