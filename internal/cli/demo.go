package cli

import (
	"github.com/spf13/cobra"

	"github.com/keyrelay/keyrelay/internal/demo"
)

func demoCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "demo", Short: "Rotate a key against a sandbox of the vendor, on this machine", Args: cobra.NoArgs}
	keep := cmd.Flags().Bool("keep", false, "leave it running, and print commands to try")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		ctx, stop := untilStopped(cmd.Context())
		defer stop()
		progress := timeline{out: cmd.OutOrStdout()}
		return demo.Run(ctx, progress.out, progress.update, *keep)
	}
	return cmd
}
