//go:build unix

package run

import (
	"fmt"
	"os"
	"syscall"

	"github.com/creack/pty"
	"golang.org/x/term"
)

// openLike returns the two ends of a terminal if a file is one, and otherwise of a pipe. The
// program keeps its real terminal for input and job control, and writes to this one.
func openLike(file *os.File) (from, to *os.File, err error) {
	if !term.IsTerminal(int(file.Fd())) {
		return os.Pipe()
	}
	if from, to, err = pty.Open(); err != nil {
		return nil, nil, fmt.Errorf("cannot open a terminal for the program's output; --no-mask needs none: %w", err)
	}
	err = copyModes(file, to)
	_ = pty.InheritSize(file, from)
	return from, to, err
}

// resize tells the program's terminals of a new size of the real ones. It reports whether there were any.
func (o *output) resize(signal os.Signal) (resized bool) {
	for own, real := range map[*os.File]*os.File{o.stdout: os.Stdout, o.stderr: os.Stderr} {
		resized = signal == syscall.SIGWINCH && own != real && pty.InheritSize(real, own) == nil || resized
	}
	return resized
}

func hasControllingTerminal() bool {
	terminal, err := os.Open("/dev/tty")
	return err == nil && terminal.Close() == nil
}
