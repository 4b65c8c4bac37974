package agent

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os/exec"
	"strings"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/agent/keyfile"
	"github.com/keyrelay/keyrelay/internal/proc"
	"github.com/keyrelay/keyrelay/internal/redact"
)

const onChangeTimeout = 2 * time.Minute

// Files keeps a key in files, and runs a command when it changes.
type Files struct {
	Targets  []keyfile.Target
	OnChange string    // a shell command, or ""
	Output   io.Writer // for the command's
	Log      *slog.Logger

	last apikey.Fingerprint // that Apply was given
	owed debt
}

// Check fails for a file that would be refused, without changing any.
func (f *Files) Check(ctx context.Context) error {
	placeholder, _ := apikey.Exact("sk_" + strings.Repeat("0", 32))
	_, err := f.prepare(ctx, placeholder)
	return err
}

func (f *Files) prepare(ctx context.Context, key apikey.Key) (changes []*keyfile.Change, failures error) {
	for _, target := range f.Targets {
		change, err := target.Prepare(ctx, key)
		failures = errors.Join(failures, err)
		if change != nil {
			changes = append(changes, change)
		}
	}
	return changes, failures
}

// Apply writes the key, and runs the command if that changed a file. A file that
// is refused does not keep the key from the others.
func (f *Files) Apply(ctx context.Context, credential *client.Credential) error {
	changes, err := f.prepare(ctx, credential.Key)
	changed := len(changes) > 0
	if len(f.Targets) == 0 {
		changed = f.last != "" && f.last != credential.Fingerprint
	} else {
		f.owed.markBeside(f.Targets[0].Path)
	}
	f.last = credential.Fingerprint
	if changed && f.OnChange != "" {
		err = errors.Join(err, f.owed.incur())
	}
	for _, change := range changes {
		if saveErr := change.Save(); saveErr != nil {
			err = errors.Join(err, saveErr)
		} else {
			f.Log.Info("wrote the key", "file", change.File, "generation", credential.Generation)
		}
	}
	if f.OnChange != "" {
		err = errors.Join(err, f.owed.pay(func() error { return f.run(ctx, credential) }))
	}
	return err
}

func (f *Files) run(ctx context.Context, credential *client.Credential) error {
	ctx, cancel := context.WithTimeout(ctx, onChangeTimeout)
	defer cancel()
	output := redact.NewStream(f.Output)
	defer output.Close()
	cmd := proc.Shell(ctx, f.OnChange)
	cmd.Stdout, cmd.Stderr = output, output
	cmd.Env = append(proc.Environ(), fmt.Sprint("KEYRELAY_GENERATION=", credential.Generation), "KEYRELAY_FINGERPRINT="+string(credential.Fingerprint))
	proc.Isolate(cmd)
	// ErrWaitDelay: it succeeded, and left a service running that has its output open.
	if err := cmd.Run(); err != nil && !errors.Is(err, exec.ErrWaitDelay) {
		return fmt.Errorf("the --on-change command failed: %w", err)
	}
	return nil
}
