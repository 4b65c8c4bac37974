package agent

import (
	"os"
	"path/filepath"

	"github.com/keyrelay/keyrelay/internal/atomicfile"
)

// A debt is a run of the --on-change command that has yet to succeed. Its mark is a
// file that outlives the agent: after a crash the key's files look unchanged, but
// the command is still owed.
type debt struct {
	open bool   // even if the mark could not be written
	mark string // empty if there is no file to put it beside
}

func (d *debt) markBeside(file string) {
	dir, name := filepath.Split(file)
	d.mark = filepath.Join(dir, "."+name+".on-change-owed")
}

func (d *debt) incur() error {
	d.open = true
	if d.mark == "" {
		return nil
	}
	return atomicfile.Write(d.mark, nil)
}

// pay calls run if it is owed.
func (d *debt) pay(run func() error) error {
	_, err := os.Stat(d.mark)
	marked := err == nil
	if !d.open && !marked {
		return nil
	}
	if err := run(); err != nil {
		return err
	}
	d.open = false
	if marked {
		return os.Remove(d.mark)
	}
	return nil
}
