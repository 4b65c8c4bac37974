package files

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/atomicfile"
	"github.com/keyrelay/keyrelay/internal/proc"
	"github.com/keyrelay/keyrelay/internal/textfile"
	"github.com/keyrelay/keyrelay/vendors"
)

// MaxSize bounds a file that is edited.
const MaxSize = 1 << 20

// A Target is a file to keep a key in.
type Target struct {
	Format Format
	Path   string
}

// ParseTarget reads "FORMAT:PATH".
func ParseTarget(text string) (Target, error) {
	format, path, _ := strings.Cut(text, ":")
	if finders[Format(format)] == nil || path == "" {
		return Target{}, fmt.Errorf("%q must be FORMAT:PATH, where FORMAT is raw, env, appsettings or php", text)
	}
	return Target{Format(format), path}, nil
}

// A Change is an edit that is ready to be saved.
type Change struct {
	File    string // with links resolved
	content []byte
}

// Save replaces the file atomically.
func (c *Change) Save() error {
	if err := atomicfile.Write(c.File, c.content); err != nil {
		return fmt.Errorf("cannot replace %s; its folder must be writable, and mounted whole: %w", c.File, err)
	}
	return nil
}

// Prepare returns the change that puts key in the file, or nil if it is there already.
func (t Target) Prepare(ctx context.Context, names vendors.Env, key apikey.Key) (*Change, error) {
	change, err := t.prepare(ctx, names, key)
	if err != nil {
		return nil, fmt.Errorf("%s was left alone: %w", t.Path, err)
	}
	return change, nil
}

func (t Target) prepare(ctx context.Context, names vendors.Env, key apikey.Key) (*Change, error) {
	file, old, err := read(t.Path)
	if err != nil {
		return nil, err
	}
	if t.Format == PHP {
		file, old = definingFile(file, old, names.Key)
	}
	if err := refuseTracked(ctx, file); err != nil {
		return nil, err
	}
	content, err := Edit(t.Format, names, old, key)
	if err != nil || bytes.Equal(content, old) {
		return nil, err
	}
	return &Change{file, content}, nil
}

// read follows links, even to a file that does not exist yet, so that a link stays one.
func read(path string) (file string, content []byte, err error) {
	for range 40 {
		dir, name := filepath.Split(path)
		if dir, err = filepath.EvalSymlinks(dir + "."); err != nil {
			return "", nil, err
		}
		switch info, err := os.Lstat(filepath.Join(dir, name)); {
		case errors.Is(err, fs.ErrNotExist):
			return filepath.Join(dir, name), nil, nil
		case err != nil:
			return "", nil, err
		case info.Mode().IsRegular():
			content, err = textfile.ReadFile(filepath.Join(dir, name), MaxSize)
			return filepath.Join(dir, name), content, err
		}
		if path, err = os.Readlink(filepath.Join(dir, name)); err != nil {
			return "", nil, errors.New("it is not a regular file")
		} else if !filepath.IsAbs(path) {
			path = dir + string(filepath.Separator) + path
		}
	}
	return "", nil, errors.New("its links go round in a circle")
}

// definingFile returns the included file that defines the key, if this one does
// not: a second definition would make PHP warn at every request.
func definingFile(file string, content []byte, constant string) (string, []byte) {
	defines, includes := phpSurvey(string(content), constant)
	if defines {
		return file, content
	}
	for _, name := range includes {
		// "/x.php" is a full path, or follows __DIR__.
		for _, path := range []string{filepath.Join(filepath.Dir(file), name), name} {
			if other, text, err := read(path); err == nil && (path != name || filepath.IsAbs(name)) {
				if defines, _ := phpSurvey(string(text), constant); defines {
					return other, text
				}
			}
		}
	}
	return file, content
}

// refuseTracked fails for a file that Git tracks, and for one in a repository
// that Git cannot be asked about.
func refuseTracked(ctx context.Context, file string) error {
	absolute, err := filepath.Abs(file)
	if err == nil {
		absolute, err = filepath.EvalSymlinks(filepath.Dir(absolute))
	}
	if err != nil || !inRepository(absolute) {
		return err
	}
	// The repository is often another user's, so its monitor hook must not run.
	git := exec.CommandContext(ctx, "git", "-c", "safe.directory=*", "-c", "core.fsmonitor=false", "--literal-pathspecs", "ls-files", "--", filepath.Base(file))
	git.Dir = absolute
	git.Env = proc.Environ("GIT_DIR=", "GIT_INDEX_FILE=", "GIT_WORK_TREE=")
	switch listed, err := git.Output(); {
	case err != nil:
		return fmt.Errorf("it is in a Git repository, and git cannot say whether it is tracked (%w); install git, or write outside the repository", err)
	case len(listed) > 0:
		return errors.New(`it is tracked by Git, so the key would end up in the repository; run "git rm --cached" on it and add it to .gitignore`)
	}
	return nil
}

func inRepository(dir string) bool {
	if _, err := os.Lstat(filepath.Join(dir, ".git")); err == nil {
		return true
	}
	return dir != filepath.Dir(dir) && inRepository(filepath.Dir(dir))
}
