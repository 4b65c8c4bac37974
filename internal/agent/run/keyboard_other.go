//go:build !linux

package run

import (
	"os"

	"golang.org/x/term"
)

// copyModes leaves the processing of output to the real terminal, since it must not be done twice.
func copyModes(_, own *os.File) error {
	_, err := term.MakeRaw(int(own.Fd()))
	return err
}

func serveKeyboard(terminal, <-chan struct{}) {}
