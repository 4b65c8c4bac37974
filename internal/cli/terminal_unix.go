//go:build unix

package cli

import "golang.org/x/sys/unix"

// hideInput turns off a terminal's echo, and its waiting for Enter. Unlike raw mode, it leaves
// Ctrl-C and the output as they are.
func hideInput(terminal int) (restore func(), err error) {
	before, err := unix.IoctlGetTermios(terminal, getTermios)
	if err != nil {
		return nil, err
	}
	hidden := *before
	hidden.Lflag &^= unix.ECHO | unix.ICANON
	hidden.Cc[unix.VMIN], hidden.Cc[unix.VTIME] = 1, 0
	return func() { _ = unix.IoctlSetTermios(terminal, setTermios, before) }, unix.IoctlSetTermios(terminal, setTermios, &hidden)
}
