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
	dir := filepath.Dir(name)
	// The name ends as the real one does, so that a web server treats a
	// half-written PHP file as PHP and not as text to hand out.
	temp, err := os.CreateTemp(dir, ".keyrelay-*-"+filepath.Base(name))
	if err != nil {
		return err
	}
	defer os.Remove(temp.Name())
	if err := errors.Join(fill(temp, name, data), temp.Close()); err != nil {
		return err
	}
	if err := os.Rename(temp.Name(), name); err != nil {
		return err
	}
	return syncDir(dir)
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
