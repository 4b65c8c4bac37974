//go:build unix && !linux

package run

import (
	"context"
	"fmt"
	"os/exec"
	"strings"
	"syscall"
)

func adoptOrphans() {}

func dieWithParent(*syscall.SysProcAttr) {}

// processes returns nil if ps fails. The reaper may take its exit status, so only its output counts.
func processes() (all []process) {
	listing, _ := exec.CommandContext(context.Background(), "/bin/ps", "-A", "-o", "pid=,ppid=,pgid=,state=").Output()
	for line := range strings.Lines(string(listing)) {
		var p process
		var state string
		if _, err := fmt.Sscan(line, &p.pid, &p.parent, &p.group, &state); err == nil && state[0] != 'Z' {
			all = append(all, p)
		}
	}
	return all
}
