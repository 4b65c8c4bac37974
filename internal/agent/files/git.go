package files

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/keyrelay/keyrelay/internal/proc"
)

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
