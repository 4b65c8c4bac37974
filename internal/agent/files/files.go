// Package files puts a key into a file that other programs read and people
// edit. Every byte but the key's stays as it was, and a file that cannot be
// understood is refused.
package files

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
	"github.com/keyrelay/keyrelay/internal/proc"
	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/vendors"
)

const onChangeTimeout = 2 * time.Minute

// Options say where a key goes, and what to run when it changes.
type Options struct {
	Vendor   *vendors.Profile
	Targets  []Target
	OnChange string    // a shell command, or ""
	Output   io.Writer // for the command's
	Log      *slog.Logger
}

// A Writer keeps one shop's key in files, and runs a command when it changes.
type Writer struct {
	Options
	shop    string
	written func()

	last apikey.Fingerprint // that Apply was given
	hook pendingHook
}

// NewWriter returns a Writer that calls written whenever every file has the key, before the command runs.
func NewWriter(options Options, shop string, written func()) *Writer {
	return &Writer{Options: options, shop: shop, written: written}
}

// Check fails for a file that would be refused, without changing any.
func (w Options) Check(ctx context.Context) error {
	placeholder, _ := apikey.Exact(vendors.NeuroonKeyPrefix + strings.Repeat("0", vendors.NeuroonKeyDigits))
	_, err := w.prepare(ctx, placeholder)
	return err
}

func (w Options) prepare(ctx context.Context, key apikey.Key) (changes []*Change, failures error) {
	for _, target := range w.Targets {
		change, err := target.Prepare(ctx, w.Vendor.Env, key)
		failures = errors.Join(failures, err)
		if change != nil {
			changes = append(changes, change)
		}
	}
	return changes, failures
}

// Apply writes the key, and runs the command if that changed a file. A file that
// is refused does not keep the key from the others.
func (w *Writer) Apply(ctx context.Context, credential *client.Credential) error {
	changes, err := w.prepare(ctx, credential.Key)
	changed := len(changes) > 0
	if len(w.Targets) == 0 {
		changed = w.last != "" && w.last != credential.Fingerprint
	} else {
		w.hook.markBeside(w.Targets[0].Path)
	}
	w.last = credential.Fingerprint
	if changed && w.OnChange != "" {
		err = errors.Join(err, w.hook.schedule())
	}
	for _, change := range changes {
		if saveErr := change.Save(); saveErr != nil {
			err = errors.Join(err, saveErr)
		} else {
			w.Log.Info("wrote the key", "file", change.File, "generation", credential.Generation)
		}
	}
	if err == nil {
		w.written()
	}
	if w.OnChange != "" {
		err = errors.Join(err, w.hook.runIfPending(func() error { return w.run(ctx, credential) }))
	}
	return err
}

func (w *Writer) run(ctx context.Context, credential *client.Credential) error {
	ctx, cancel := context.WithTimeout(ctx, onChangeTimeout)
	defer cancel()
	output := redact.NewStream(w.Output)
	defer output.Close()
	cmd := proc.Shell(ctx, w.OnChange)
	cmd.Stdout, cmd.Stderr = output, output
	cmd.Env = append(proc.Environ("NOTIFY_SOCKET="), "KEYRELAY_SHOP="+w.shop, fmt.Sprint("KEYRELAY_GENERATION=", credential.Generation), "KEYRELAY_FINGERPRINT="+string(credential.Fingerprint))
	proc.Isolate(cmd)
	// ErrWaitDelay: it succeeded, and left a service running that has its output open.
	if err := cmd.Run(); err != nil && !errors.Is(err, exec.ErrWaitDelay) {
		return fmt.Errorf("the --on-change command failed: %w", err)
	}
	return nil
}
