package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/keyrelay/keyrelay/internal/server"
	"github.com/keyrelay/keyrelay/internal/server/config"
)

func backupCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "backup FILE", Short: "Copy the SQLite database and the local store, while the server runs", Args: cobra.ExactArgs(1)}
	return configured(cmd, func(cmd *cobra.Command, c *config.Config, _ server.Options, args []string) error {
		if err := server.Backup(cmd.Context(), c, args[0]); err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "Wrote %s. The master key is not in it; keep that somewhere else.\n", args[0])
		return nil
	})
}

func restoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore [FILE]",
		Short: "Unpack a backup into a data directory that has no database",
		Long: `Unpack a backup into a data directory that has no database.

On PostgreSQL, give no FILE: run pg_restore, and then this before any node starts.
It marks every shop as one whose stores may hold a newer key.`,
		Args: cobra.MaximumNArgs(1),
	}
	return configured(cmd, func(cmd *cobra.Command, c *config.Config, options server.Options, args []string) (err error) {
		done := "Restored into " + c.DataDir
		if len(args) > 0 {
			err = server.Restore(cmd.Context(), c, options, args[0])
		} else {
			done, err = "Marked every shop as restored", server.MarkRestored(cmd.Context(), c, options)
		}
		if err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "%s. Start the server with the master key of that time; it adopts any newer key from the stores.\n", done)
		return nil
	})
}

func rekeyCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "rekey", Short: "Replace the master key, while the server is stopped", Args: cobra.NoArgs}
	file := cmd.Flags().String("new-key-file", "", "the `FILE` with the new age identity; needed if the master key comes from the environment")
	return configured(cmd, func(cmd *cobra.Command, c *config.Config, options server.Options, _ []string) error {
		where, err := server.Rekey(cmd.Context(), c, options, *file)
		if err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "Everything is now sealed with the new master key. %s Earlier backups still need the old one.\n", where)
		return nil
	})
}
