package files

import (
	"os"
	"path/filepath"

	"github.com/keyrelay/keyrelay/internal/atomicfile"
)

// A pendingHook is a run of the --on-change command that has yet to succeed. It is
// marked by a file that outlives the agent, because after a crash the key's files look
// unchanged although the command has not run.
type pendingHook struct {
	pending bool   // even if the mark could not be written
	mark    string // empty if there is no file to put it beside
}

func (h *pendingHook) markBeside(file string) {
	dir, name := filepath.Split(file)
	h.mark = filepath.Join(dir, "."+name+".on-change-owed")
}

func (h *pendingHook) schedule() error {
	h.pending = true
	if h.mark == "" {
		return nil
	}
	return atomicfile.Write(h.mark, nil)
}

// runIfPending calls run until it has succeeded once.
func (h *pendingHook) runIfPending(run func() error) error {
	_, err := os.Stat(h.mark)
	marked := err == nil
	if !h.pending && !marked {
		return nil
	}
	if err := run(); err != nil {
		return err
	}
	h.pending = false
	if marked {
		return os.Remove(h.mark)
	}
	return nil
}
