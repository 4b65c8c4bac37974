package cli

import (
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/keyrelay/keyrelay/internal/textfile"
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
