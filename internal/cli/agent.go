package cli

import (
	"errors"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/agent"
	"github.com/keyrelay/keyrelay/internal/agent/files"
	"github.com/keyrelay/keyrelay/internal/agent/proxy"
	"github.com/keyrelay/keyrelay/internal/agent/run"
	"github.com/keyrelay/keyrelay/internal/proc"
	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/vendors"
)

// consumerFlags adds the flags that say whose key to follow, and as whom.
func consumerFlags(cmd *cobra.Command) *client.FollowOptions {
	var options client.FollowOptions
	cmd.Flags().StringVar(&options.Shop, "shop", "", "the `SHOP` whose key to follow")
	cmd.Flags().StringVar(&options.Consumer, "name", "", "the consumer's `NAME`, which all its instances share")
	_ = cmd.MarkFlagRequired("shop")
	_ = cmd.MarkFlagRequired("name")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if err := errors.Join(shop.CheckName("--shop", options.Shop), shop.CheckName("--name", options.Consumer)); err != nil {
			return exit{exitUsage, err}
		}
		return nil
	}
	return &options
}

func agentCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "agent --shop SHOP --name NAME", Short: "Bring the key to other programs, through a proxy or in files", Args: cobra.NoArgs,
		Long: `Bring the key to other programs, through a proxy or in files.

Beyond loopback the proxy needs a token of its own, in KEYRELAY_PROXY_TOKEN, which
callers send as ` + client.KeyHeader + ".",
	}
	follow := consumerFlags(cmd)
	writer := &files.Writer{Vendor: vendors.Neuroon()}
	options := proxy.Options{Vendor: writer.Vendor}
	cmd.Flags().StringVar(&options.Addr, "proxy", "", "stand in for the vendor at `ADDR`, such as 127.0.0.1:8751")
	cmd.Flags().DurationVar(&options.Hold, "hold", client.DefaultHold, "how long the proxy holds a request for a new key")
	targets := cmd.Flags().StringArray("write", nil, "keep the key in `FORMAT:PATH` (raw, env, appsettings or php); may be repeated")
	cmd.Flags().StringVar(&writer.OnChange, "on-change", "", "a shell `COMMAND` to run after a change; the key is acknowledged once it succeeds")
	once := cmd.Flags().Bool("once", false, "write the files and exit")
	cmd.MarkFlagsOneRequired("proxy", "write", "on-change")
	cmd.MarkFlagsMutuallyExclusive("proxy", "once")

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		for _, text := range *targets {
			target, err := files.ParseTarget(text)
			if err != nil {
				return usage("--write %w", err)
			}
			writer.Targets = append(writer.Targets, target)
		}
		writer.Output = os.Stderr
		writer.Log = slog.Default()
		options.Log = slog.Default()
		options.Token = strings.TrimSpace(os.Getenv("KEYRELAY_PROXY_TOKEN"))
		if options.Hold == 0 {
			options.Hold = -1 // to the client, zero means the default
		}
		ctx, stop := untilStopped(cmd.Context())
		defer stop()
		server, err := connect()
		if err == nil && *once {
			return agent.Once(ctx, server, *follow, writer)
		}
		if err := errors.Join(err, writer.Check(ctx)); err != nil {
			return err
		}
		return agent.Run(ctx, server, *follow, writer, options)
	}
	return cmd
}

func runCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "run --shop SHOP --name NAME -- COMMAND...", Args: cobra.MinimumNArgs(1),
		Short: "Run a program with the key in its environment, and restart it at a rotation",
	}
	cmd.Flags().SetInterspersed(false)
	follow := consumerFlags(cmd)
	grace := cmd.Flags().Duration("grace", 10*time.Second, "how long the program has to stop before it is killed")
	cmd.RunE = func(cmd *cobra.Command, argv []string) error {
		server, err := connect()
		if err != nil {
			return err
		}
		signals := make(chan os.Signal, 8)
		signal.Notify(signals, proc.Forwarded...)
		defer signal.Stop(signals)
		child := run.Child{Vendor: vendors.Neuroon(), Argv: argv, Grace: max(*grace, time.Millisecond), Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr, Signals: signals, Log: slog.Default()}
		code, err := child.Run(cmd.Context(), server, *follow)
		if err == nil && code != 0 {
			return exit{code: code}
		}
		return err
	}
	return cmd
}
