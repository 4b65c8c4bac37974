package cli

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/keyrelay/keyrelay/internal/redact"
)

func redactCommand() *cobra.Command {
	return &cobra.Command{
		Use: "redact", Short: "Copy standard input to standard output, with keys masked", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			out := redact.NewStream(cmd.OutOrStdout())
			_, err := out.ReadFrom(cmd.InOrStdin())
			return errors.Join(err, out.Close())
		},
	}
}
