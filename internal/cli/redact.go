package cli

import (
	"errors"
	"io"

	"github.com/spf13/cobra"

	"github.com/keyrelay/keyrelay/internal/redact"
)

func redactCommand() *cobra.Command {
	return &cobra.Command{
		Use: "redact", Short: "Copy standard input to standard output, with keys masked", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			out := redact.NewStream(cmd.OutOrStdout())
			// The struct hides WriteTo, which would bring its own, smaller buffer.
			_, err := io.CopyBuffer(out, struct{ io.Reader }{cmd.InOrStdin()}, make([]byte, 128<<10))
			return errors.Join(err, out.Close())
		},
	}
}
