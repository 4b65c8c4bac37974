//go:build windows

package proc

import (
	"os"
	"os/exec"
)

func newGroup(*exec.Cmd) {}

// Signal kills a started command: Windows has no gentler signal to send.
func Signal(cmd *exec.Cmd, _ os.Signal) error { return cmd.Process.Kill() }
