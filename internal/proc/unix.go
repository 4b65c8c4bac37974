//go:build unix

package proc

import (
	"context"
	"os"
	"os/exec"
	"syscall"
)

func newGroup(cmd *exec.Cmd) { cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} }

func newSession(cmd *exec.Cmd) { cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true} }

// Signal signals a started command, and its group if it was isolated.
func Signal(cmd *exec.Cmd, signal os.Signal) error {
	if cmd.SysProcAttr == nil {
		return cmd.Process.Signal(signal)
	}
	return syscall.Kill(-cmd.Process.Pid, signal.(syscall.Signal))
}

// Shell returns the command that runs a line in the system's shell.
func Shell(ctx context.Context, line string) *exec.Cmd {
	return exec.CommandContext(ctx, "sh", "-c", line)
}
