// Package run supervises a program that reads the key from its environment.
package run

import (
	"context"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"time"

	"golang.org/x/term"

	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/agent/proxy"
	"github.com/keyrelay/keyrelay/internal/proc"
	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/vendors"
)

// A Child is a program that gets the key in its environment, and so has to be
// restarted for a new one.
type Child struct {
	Vendor         *vendors.Profile
	Argv           []string
	Proxy          proxy.Options // with an Addr, the program gets a proxy in place of the key
	Grace          time.Duration // between asking it to stop and killing it
	Stdin          *os.File
	Stdout, Stderr io.Writer
	Signals        <-chan os.Signal // to pass on
	Log            *slog.Logger
}

// Run runs the program until it ends by itself or by a signal, and returns its
// exit code. Each key is acknowledged once the program has started with it.
func (c *Child) Run(ctx context.Context, server *client.Client, options client.FollowOptions) (int, error) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	keys := make(chan *client.Credential)
	started := make(chan struct{}, 1)
	options.OnChange = func(ctx context.Context, credential *client.Credential) error {
		select {
		case keys <- credential:
		case <-ctx.Done():
		}
		select {
		case <-started:
		case <-ctx.Done():
		}
		return ctx.Err()
	}
	if c.Proxy.Addr != "" {
		options.OnChange = nil
	}
	follower := server.Follow(ctx, options)
	defer follower.Close()
	if c.Proxy.Addr != "" {
		return c.runBehindProxy(ctx, options.Shop, follower)
	}
	refused := make(chan error, 1)
	go func() {
		if _, err := follower.Current(ctx); err != nil {
			refused <- err
		}
	}()

	var credential *client.Credential
	select {
	case err := <-refused:
		return 0, err
	case signal := <-c.Signals:
		return proc.SignalCode(signal), nil
	case credential = <-keys:
	}
	for {
		cmd, exited, err := c.start(ctx, c.Vendor.Env.Key+"="+credential.Key.Reveal(), c.Vendor.Env.URL+"="+credential.APIURL)
		if err != nil {
			return 0, err
		}
		started <- struct{}{}
		credential = c.supervise(cmd, exited, keys)
		if credential == nil {
			return proc.ExitCode(cmd.ProcessState), nil
		}
	}
}

func (c *Child) start(ctx context.Context, env ...string) (*exec.Cmd, <-chan struct{}, error) {
	stdout := redact.NewStream(c.Stdout)
	stderr := redact.NewStream(c.Stderr)
	cmd := exec.CommandContext(ctx, c.Argv[0], c.Argv[1:]...)
	cmd.Stdin = c.Stdin
	cmd.Stdout = stdout
	cmd.Stderr = stderr
	cmd.Env = append(proc.Environ(), env...)
	// Outside the terminal's process group, a program cannot read from it.
	if !c.onTerminal() {
		proc.Isolate(cmd)
	}
	cmd.WaitDelay = c.Grace // its children may need that long too
	if err := cmd.Start(); err != nil {
		return nil, nil, err
	}
	exited := make(chan struct{})
	go func() {
		defer close(exited)
		_ = cmd.Wait() // the caller reads cmd.ProcessState
		_, _ = stdout.Close(), stderr.Close()
	}()
	return cmd, exited, nil
}

func (c *Child) onTerminal() bool { return term.IsTerminal(int(c.Stdin.Fd())) }

// supervise returns when the program has ended, with the key to start it again
// with if that is why it was stopped.
func (c *Child) supervise(cmd *exec.Cmd, exited <-chan struct{}, keys <-chan *client.Credential) (next *client.Credential) {
	var overdue <-chan time.Time
	stopping := false
	for {
		select {
		case <-exited:
			if next != nil {
				_ = proc.Signal(cmd, os.Kill) // what it left behind still has the old key
			}
			if stopping {
				return nil
			}
			return next
		case next = <-keys:
			c.Log.Info("restarting the program", "generation", next.Generation)
			keys, overdue = nil, time.After(c.Grace)
			_ = proc.Signal(cmd, proc.Terminate)
		case <-overdue:
			c.Log.Warn("the program did not stop in time, and is killed")
			_ = proc.Signal(cmd, os.Kill)
		case signal := <-c.Signals:
			// The terminal has sent Ctrl-C to the program as well.
			if signal != os.Interrupt || !c.onTerminal() {
				_ = proc.Signal(cmd, signal)
			}
			// At a terminal, a program may take Ctrl-C and carry on.
			stopping = stopping || signal == proc.Terminate || signal == os.Interrupt && (next != nil || !c.onTerminal())
		}
	}
}
