// Package proc hides how operating systems differ in starting and stopping a
// program together with its children.
package proc

import (
	"os"
	"os/exec"
	"time"
)

// Isolate gives a command from exec.CommandContext a process group of its own,
// all of which is killed when the context ends.
func Isolate(cmd *exec.Cmd) {
	newGroup(cmd)
	cmd.Cancel = func() error { return Signal(cmd, os.Kill) }
	cmd.WaitDelay = 2 * time.Second // for a child that keeps the pipes open
}
