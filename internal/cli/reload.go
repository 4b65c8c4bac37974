package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"syscall"
	"time"

	"github.com/spf13/cobra"
)

// A signal gets no answer, so a server can also be asked to reload on a Unix socket. Connecting is
// the request. The answer is reloaded, or else the reason why the configuration is not in force.
const reloaded = "reloaded"

func reloadCommand() *cobra.Command {
	return &cobra.Command{
		Use: "reload SOCKET", Args: cobra.ExactArgs(1),
		Short: "Reload the server with that --reload-socket; exit 1 unless all of its configuration is in force",
		RunE: func(cmd *cobra.Command, args []string) error {
			conn, err := new(net.Dialer).DialContext(cmd.Context(), "unix", args[0])
			if err != nil {
				return fmt.Errorf(`no server answers; give the path from "keyrelay serve --reload-socket": %w`, err)
			}
			defer conn.Close()
			_ = conn.SetDeadline(time.Now().Add(time.Minute)) // A Unix socket always takes one.
			answer, err := io.ReadAll(io.LimitReader(conn, 8<<10))
			switch {
			case err != nil || len(answer) == 0:
				return errors.New("the server has not said how the reload went; see its log")
			case string(answer) != reloaded:
				return errors.New(string(answer))
			}
			fmt.Fprintln(cmd.OutOrStdout(), "The new configuration is in force.")
			return nil
		},
	}
}

// listenForReloads yields those who ask for a reload, until stop is called. With no path it yields none.
func listenForReloads(ctx context.Context, path string) (_ <-chan net.Conn, stop func(), err error) {
	if path == "" {
		return nil, func() {}, nil
	}
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() == fs.ModeSocket {
		if isLive(ctx, path) {
			return nil, nil, fmt.Errorf("--reload-socket: another program listens on %s; give this server its own", path)
		}
		_ = os.Remove(path) // A server that was killed has left it. If it stays, listening fails.
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "unix", path)
	if err != nil {
		return nil, nil, fmt.Errorf("--reload-socket: %w", err)
	}
	if err := os.Chmod(path, 0o600); err != nil {
		return nil, nil, errors.Join(err, listener.Close())
	}
	askers := make(chan net.Conn)
	go func() {
		for {
			conn, err := listener.Accept()
			if errors.Is(err, net.ErrClosed) {
				return
			} else if err != nil {
				time.Sleep(time.Second) // The process may have run out of files for the moment.
				continue
			}
			select {
			case askers <- conn:
			case <-ctx.Done():
				_ = conn.Close()
			}
		}
	}()
	return askers, func() { _ = listener.Close() }, nil
}

// isLive reports whether a program has a socket open. An ordinary connection would have a server
// reload, so it tries the wrong type, which only a live socket refuses for that reason.
func isLive(ctx context.Context, path string) bool {
	conn, err := new(net.Dialer).DialContext(ctx, "unixgram", path)
	if err == nil {
		_ = conn.Close()
	}
	return err == nil || errors.Is(err, syscall.EPROTOTYPE)
}
