package server

import (
	"archive/tar"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"

	"github.com/keyrelay/keyrelay/internal/config"
	"github.com/keyrelay/keyrelay/internal/ledger"
	"github.com/keyrelay/keyrelay/internal/rotation"
)

var errUsePgDump = errors.New("this server uses PostgreSQL; back it up with pg_dump, and restore it with pg_restore")

// Backup writes the SQLite database and the local store to a new .tar.gz file.
func Backup(ctx context.Context, c *config.Config, file string) (err error) {
	if c.Database != "" {
		return errUsePgDump
	}
	if _, err := os.Stat(filepath.Join(c.DataDir, ledger.SQLiteFile)); err != nil {
		return fmt.Errorf("there is no database in %s; give the server's --config", c.DataDir)
	}
	out, err := os.OpenFile(file, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	defer func() {
		if err = errors.Join(err, out.Sync(), out.Close()); err != nil {
			_ = os.Remove(file)
		}
	}()
	scratch, err := os.MkdirTemp(filepath.Dir(file), ".keyrelay-backup-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	// The database first: a store that is newer than it is adopted, but an older one
	// would lack the key that it names.
	if err := ledger.CopySQLite(ctx, c.DataDir, scratch); err != nil {
		return err
	}
	zipped := gzip.NewWriter(out)
	archive := tar.NewWriter(zipped)
	err = pack(archive, scratch, ledger.SQLiteFile)
	sealed, _ := fs.Glob(os.DirFS(c.DataDir), localDir+"/*.age")
	for _, name := range sealed {
		if backedUp.MatchString(name) {
			err = errors.Join(err, pack(archive, c.DataDir, name))
		}
	}
	return errors.Join(err, archive.Close(), zipped.Close())
}

// backedUp matches the names in a backup, and leaves out half-written files.
var backedUp = regexp.MustCompile(`^(` + regexp.QuoteMeta(ledger.SQLiteFile) + `|` + localDir + `/[a-z0-9._+-]+\.age)$`)

func pack(archive *tar.Writer, dir, name string) error {
	f, err := os.Open(filepath.Join(dir, name))
	if errors.Is(err, fs.ErrNotExist) && name != ledger.SQLiteFile {
		return nil // a temporary file that has been renamed since
	} else if err != nil {
		return err
	}
	defer f.Close()
	info, err := f.Stat()
	if err == nil {
		err = archive.WriteHeader(&tar.Header{Name: name, Size: info.Size(), Mode: 0o600, ModTime: info.ModTime()})
	}
	if err == nil {
		_, err = io.Copy(archive, f)
	}
	return err
}

// Restore unpacks a backup into a data directory that has no database. A file of
// the local store that is there already is newer, and stays.
func Restore(ctx context.Context, c *config.Config, options Options, file string) error {
	if c.Database != "" {
		return errUsePgDump
	}
	if found, _ := fs.Glob(os.DirFS(c.DataDir), ledger.SQLiteFile+"*"); len(found) > 0 {
		return fmt.Errorf("%s has a database; stop the server and move %s* aside first", c.DataDir, ledger.SQLiteFile)
	}
	if err := os.MkdirAll(filepath.Join(c.DataDir, localDir), 0o700); err != nil {
		return err
	}
	scratch, err := os.MkdirTemp(c.DataDir, ".restore-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	names, err := unpack(file, scratch)
	if err != nil {
		return fmt.Errorf("%s is not a whole Keyrelay backup: %w", file, err)
	}
	if err := distrust(ctx, scratch, options); err != nil {
		return err
	}
	// The database came first, and goes in last.
	for i := len(names) - 1; i >= 0; i-- {
		to := filepath.Join(c.DataDir, names[i])
		if _, err := os.Stat(to); err == nil {
			continue
		}
		if err := os.Rename(filepath.Join(scratch, names[i]), to); err != nil {
			return err
		}
	}
	return nil
}

func unpack(file, dir string) (names []string, err error) {
	in, err := os.Open(file)
	if err != nil {
		return nil, err
	}
	defer in.Close()
	zipped, err := gzip.NewReader(in)
	if err = errors.Join(err, os.Mkdir(filepath.Join(dir, localDir), 0o700)); err != nil {
		return nil, err
	}
	for archive := tar.NewReader(zipped); ; {
		header, err := archive.Next()
		switch {
		case errors.Is(err, io.EOF) && len(names) > 0 && names[0] == ledger.SQLiteFile:
			_, err = io.ReadAll(io.LimitReader(zipped, 1<<20)) // gzip's checksum is at its end
			return names, err
		case err != nil:
			return nil, err
		case !backedUp.MatchString(header.Name):
			return nil, errors.New("it has a file that a backup does not")
		}
		out, err := os.OpenFile(filepath.Join(dir, filepath.FromSlash(header.Name)), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if err != nil {
			return nil, err
		}
		_, err = io.CopyN(out, archive, header.Size)
		if err := errors.Join(err, out.Sync(), out.Close()); err != nil {
			return nil, err
		}
		names = append(names, header.Name)
	}
}

func distrust(ctx context.Context, dir string, options Options) (err error) {
	db, err := ledger.OpenSQLite(ctx, dir, options.Log)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	return db.Rewrite(ctx, nil, func(s *rotation.Shop) error { s.Distrust(options.Now()); return nil })
}
