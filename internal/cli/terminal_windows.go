package cli

import "golang.org/x/term"

// hideInput turns off the console's echo, and its waiting for Enter.
func hideInput(terminal int) (restore func(), err error) {
	before, err := term.MakeRaw(terminal)
	return func() { _ = term.Restore(terminal, before) }, err
}
