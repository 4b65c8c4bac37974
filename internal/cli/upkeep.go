package cli

import (
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/keyrelay/keyrelay/internal/proc"
	"github.com/keyrelay/keyrelay/internal/server"
	"github.com/keyrelay/keyrelay/internal/server/config"
	"github.com/keyrelay/keyrelay/internal/textfile"
)

func backupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "backup FILE", Short: "Copy the SQLite database and the local store, while the server runs", Args: cobra.ExactArgs(1),
		Long: "Copy the SQLite database and the local store, while the server runs.\n\nWith - as the FILE, the archive goes to standard output.",
	}
	return configured(cmd, config.LoadStorage, func(cmd *cobra.Command, c *config.Config, _ server.Options, args []string) (err error) {
		ctx, stop := untilStopped(cmd.Context())
		defer stop()
		file, report := args[0], cmd.OutOrStdout()
		switch {
		case file != "-":
			err = server.BackupToFile(ctx, c, file)
		case term.IsTerminal(int(os.Stdout.Fd())):
			err = usage("a terminal would garble the archive; redirect it to a file, and give kubectl or docker no -t")
		default:
			file, report = "the archive", cmd.ErrOrStderr()
			signal.Ignore(syscall.SIGPIPE) // which would leave the copy of the database behind
			err = server.Backup(ctx, c, cmd.OutOrStdout(), c.DataDir)
		}
		needs := "The master key is not in it; keep that somewhere else."
		if c.MasterKey != nil {
			needs = fmt.Sprintf("It opens only with %s, in its present version; keep that version.", c.MasterKey)
		}
		if err == nil {
			fmt.Fprintf(report, "Wrote %s. %s\n", file, needs)
		}
		return err
	})
}

func restoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore [FILE]",
		Short: "Bring a backup into a data directory with no database, or into an empty PostgreSQL",
		Long: `Bring a backup into a data directory with no database, or into an empty PostgreSQL.
With - as the FILE, the archive comes from standard input.

After pg_restore, give no FILE, and run this before any node starts.
It marks every shop as one whose stores may hold a newer key.`,
		Args: cobra.MaximumNArgs(1),
	}
	return configured(cmd, config.Load, func(cmd *cobra.Command, c *config.Config, options server.Options, args []string) (err error) {
		done := "Marked every shop as restored"
		if len(args) > 0 {
			done, err = restore(cmd, c, options, args[0])
		} else {
			err = server.MarkRestored(cmd.Context(), c, options)
		}
		if err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "%s. Start the server with the master key of that time; it adopts any newer key from the stores.\n", done)
		return nil
	})
}

func restore(cmd *cobra.Command, c *config.Config, options server.Options, file string) (done string, err error) {
	backup, err := open(cmd, file)
	if err != nil {
		return "", err
	}
	defer backup.Close()
	if err := proc.BecomeOwnerOf(c.DataDir); err != nil {
		return "", err
	}
	shops, err := server.Restore(cmd.Context(), c, options, backup)
	switch {
	case err != nil:
		return "", err
	case c.Database != "":
		return fmt.Sprintf("Restored %d shop(s) into PostgreSQL, with the history, tokens and audit trail. "+
			"Keep the old server stopped, or both will rotate the keys", shops), nil
	case os.Geteuid() == 0:
		fmt.Fprintf(cmd.ErrOrStderr(), "The folder and its files belong to root. If the server runs as another user, run \"chown -R USER: %s\".\n", proc.Quote(c.DataDir))
	}
	return "Restored into " + c.DataDir, nil
}

func rekeyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "rekey", Short: "Replace the master key, while the server is stopped", Args: cobra.NoArgs,
		Long: `Replace the master key, while the server is stopped.

The new key is wrapped if the configuration has master_key, whether or not the
old one was. If this is interrupted, run it again.`,
	}
	file := cmd.Flags().String("new-key-file", "", "the `FILE` with the new age identity; needed if the master key comes from the environment")
	return configured(cmd, config.Load, func(cmd *cobra.Command, c *config.Config, options server.Options, _ []string) (err error) {
		var newKey string
		if *file != "" {
			if newKey, err = textfile.ReadSecret(*file); err != nil {
				return err
			}
		}
		if err := proc.BecomeOwnerOf(c.DataDir); err != nil {
			return err
		}
		where, err := server.Rekey(cmd.Context(), c, options, newKey)
		if err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "Everything is now sealed with the new master key. %s "+
			"Earlier backups still need the old one, so make a new backup.\n", where)
		return nil
	})
}
