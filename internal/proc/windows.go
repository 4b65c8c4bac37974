//go:build windows

package proc

import (
	"context"
	"os"
	"os/exec"
)

func newGroup(*exec.Cmd) {}

// Signal kills a started command: Windows has no gentler signal to send.
func Signal(cmd *exec.Cmd, _ os.Signal) error { return cmd.Process.Kill() }

// Forwarded are the signals that a supervisor passes on.
var Forwarded = []os.Signal{os.Interrupt, Terminate}

// Shell returns the command that runs a line in the system's shell.
func Shell(ctx context.Context, line string) *exec.Cmd {
	return exec.CommandContext(ctx, "cmd", "/C", line)
}
