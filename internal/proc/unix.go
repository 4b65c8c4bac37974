//go:build unix

package proc

import (
	"os"
	"os/exec"
	"syscall"
)

func newGroup(cmd *exec.Cmd) { cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} }

// Signal signals a started command, and its group if it was isolated.
func Signal(cmd *exec.Cmd, signal os.Signal) error {
	if cmd.SysProcAttr == nil {
		return cmd.Process.Signal(signal)
	}
	return syscall.Kill(-cmd.Process.Pid, signal.(syscall.Signal))
}
