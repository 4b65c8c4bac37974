package cli

import (
	"cmp"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyrelay/keyrelay/internal/proc"
	"github.com/keyrelay/keyrelay/internal/server"
	"github.com/keyrelay/keyrelay/internal/server/config"
	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/internal/version"
)

// configured completes a command that works on the server's own configuration.
func configured(cmd *cobra.Command, load func(file string) (*config.Config, error),
	run func(cmd *cobra.Command, c *config.Config, options server.Options, args []string) error,
) *cobra.Command {
	file := cmd.Flags().String("config", "", "the server's configuration `FILE`")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if cmd.Flags().Changed("config") && *file == "" {
			return usage("--config is blank; name a file, or leave the flag out for the defaults")
		}
		c, err := load(*file)
		if err != nil {
			return err
		}
		log := server.NewLogger(proc.Unfailing(os.Stderr), c.Log)
		slog.SetDefault(log) // which also takes over the standard logger
		return run(cmd, c, server.Options{Log: log, Getenv: os.Getenv, Now: time.Now}, args)
	}
	return cmd
}

func serveCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "serve", Short: "Run the server; SIGHUP reloads its configuration", Args: cobra.NoArgs}
	socket := cmd.Flags().String("reload-socket", "", "listen for \"keyrelay reload\" on a Unix socket at `PATH`")
	return configured(cmd, config.Load, func(cmd *cobra.Command, c *config.Config, options server.Options, _ []string) error {
		hangUps := proc.BecomeDaemon()
		ctx, stop := untilStopped(cmd.Context())
		defer stop()
		s, err := server.Start(ctx, c, options)
		if err != nil {
			return err
		}
		defer s.Close()
		askers, stopListening, err := listenForReloads(ctx, *socket)
		if err != nil {
			return err
		}
		defer stopListening()
		load := func() (*config.Config, error) { return config.Load(cmd.Flag("config").Value.String()) }
		options.Log.Info("listening", "url", s.URL, "address", s.Address, "data_dir", c.DataDir, "version", version.String())
		proc.SignalReady(options.Log)
		if s.Empty {
			welcome(proc.Unfailing(cmd.OutOrStdout()), s, c)
		}
		for {
			select {
			case <-hangUps:
				s.Reload(ctx, load)
			case asker := <-askers:
				// One who has hung up loses nothing, since the log has the outcome too.
				_, _ = io.WriteString(asker, cmp.Or(s.Reload(ctx, load), reloaded))
				_ = asker.Close()
			case err := <-s.Failed():
				return err
			case <-ctx.Done():
				options.Log.Info("shutting down")
				return nil
			}
		}
	})
}

func welcome(w io.Writer, s *server.Server, c *config.Config) {
	fmt.Fprintf(w, "\nKeyrelay is at %s, and has no shops yet. In another terminal:\n\n", s.URL)
	if s.URL != "http://"+config.DefaultListen {
		fmt.Fprintf(w, "  export KEYRELAY_ADDR=%s\n", s.URL)
	}
	if dir, _ := config.DefaultDataDir(); s.AdminTokenFile == "" {
		fmt.Fprintln(w, `  export KEYRELAY_TOKEN="$KEYRELAY_ADMIN_TOKEN"`)
	} else if file, _ := filepath.Abs(s.AdminTokenFile); dir != c.DataDir || !c.OnLoopback() {
		fmt.Fprintf(w, "  export KEYRELAY_TOKEN_FILE=%s\n", proc.Quote(file))
	}
	location := ""
	if sample, found := s.SampleLocation("acme"); !found {
		location = " --location STORE:PATH"
		fmt.Fprintln(w, "  # With PostgreSQL there is no local store. STORE is one under \"stores\" in the configuration.")
	} else if sample.Store != shop.LocalStore {
		location = " --location " + proc.Quote(string(sample.Store)) + ":" + proc.Quote(sample.Path)
	}
	fmt.Fprintf(w, "  keyrelay add acme%s   # asks for the vendor and the key\n\n", location)
	if s.AdminTokenFile != "" {
		fmt.Fprintf(w, "The console is at the same address; sign in with the token in %s.\n", s.AdminTokenFile)
		fmt.Fprint(w, "Keep a copy of the master key: the local store and backups do not open without it.\n\n")
	}
}
