package cli

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/textfile"
	"github.com/keyrelay/keyrelay/vendors"
)

func inputName(name string) string {
	if name == "-" {
		return "standard input"
	}
	return name
}

func readInput(cmd *cobra.Command, name string, limit int) ([]byte, error) {
	input, err := open(cmd, name)
	if err != nil {
		return nil, err
	}
	defer input.Close()
	data, err := textfile.ReadAll(input, limit)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", inputName(name), err)
	}
	return data, nil
}

// open returns the named file, or standard input for "-".
func open(cmd *cobra.Command, name string) (io.ReadCloser, error) {
	if name == "-" {
		return io.NopCloser(cmd.InOrStdin()), nil
	}
	return os.Open(name)
}

// readKeyText is readInput for a key, which a terminal must not show as it is pasted.
func readKeyText(cmd *cobra.Command, name string, vendor *vendors.Profile) ([]byte, error) {
	if name != "-" || !stdinIsTerminal() {
		text, err := readInput(cmd, name, apikey.MaxText)
		if _, tooLarge := errors.AsType[textfile.TooLargeError](err); tooLarge {
			return nil, exit{exitRefused, err}
		}
		return text, err
	}
	ctx, stop := untilStopped(cmd.Context())
	defer stop()
	prompt, err := openKeyPrompt(cmd.ErrOrStderr())
	if err != nil {
		return nil, err
	}
	defer prompt.close()
	return prompt.ask(ctx, "Key", vendor, nil)
}

func stdinIsTerminal() bool { return term.IsTerminal(int(os.Stdin.Fd())) }
