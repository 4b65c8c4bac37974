// Package run supervises a program that reads the key from its environment. Apart from the key,
// and a restart when that changes, the program behaves as it would without it.
package run

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/agent/environ"
	"github.com/keyrelay/keyrelay/internal/agent/proxy"
	"github.com/keyrelay/keyrelay/internal/instance"
	"github.com/keyrelay/keyrelay/internal/proc"
)

// A Program is what to run, and how.
type Program struct {
	Argv    []string
	Shops   []string
	Stagger time.Duration // between one replica's restart and the next's, where the old key still works
	Proxy   proxy.Options // with an Addr, the program gets a proxy in place of the key
	Grace   time.Duration // between asking it to stop and killing it
	NoMask  bool
	Log     *slog.Logger
}

// A Status is how a program ended.
type Status struct {
	Code   int            // as a shell would report it
	Signal syscall.Signal // zero unless one ended it
}

func signalled(signal syscall.Signal) Status { return Status{128 + int(signal), signal} }

// A supervisor is one call of Run.
type supervisor struct {
	*Program
	server    *client.Client
	followers []*client.Follower // in the order of Shops
	signals   chan os.Signal
	keys      chan handover        // nil behind a proxy
	given     []*client.Credential // the keys that the program has had
}

// A handover asks for the program to run with a shop's key, and hears when it does.
type handover struct {
	*client.Credential
	shop    string
	started chan struct{}
}

// Run runs the program until it ends by itself or by a signal. Each key is acknowledged once
// the program has started with it.
func (p *Program) Run(ctx context.Context, server *client.Client, options client.FollowOptions) (Status, error) {
	s := &supervisor{Program: p, server: server, signals: make(chan os.Signal, 32)}
	catchSignals(s.signals)
	if p.Proxy.Addr == "" {
		s.keys = make(chan handover)
	}
	options.Ephemeral = options.Cache == nil // the program ends with this process, but a cache keeps the key
	if options.Instance == "" {
		var release func()
		options.Instance, release = instance.Claim(options.Consumer, slices.Min(p.Shops), p.Argv[0])
		defer release()
	}
	following, stop := context.WithCancel(ctx)
	for _, options.Shop = range p.Shops {
		if s.keys != nil {
			options.OnChange = s.handOver(options)
		}
		follower := server.Follow(following, options)
		defer follower.Close()
		s.followers = append(s.followers, follower)
	}
	defer stop() // so that all of them take their leave at once
	if status, err := s.awaitFirstKeys(ctx); err != nil || status.Code != 0 {
		return status, err
	}
	if s.keys == nil {
		return s.runBehindProxy(ctx)
	}
	return s.runWithKeys()
}

// runWithKeys starts the program again whenever one of its keys changes.
func (s *supervisor) runWithKeys() (Status, error) {
	shops := make([]environ.Shop, len(s.Shops))
	var fresh []handover
	for len(fresh) < len(shops) {
		fresh = append(fresh, <-s.keys)
	}
	for {
		for _, key := range fresh {
			s.given = append(s.given, key.Credential)
			shops[slices.Index(s.Shops, key.shop)] = environ.Shop{Name: key.shop, Names: key.Vendor().Env, Key: key.Key.Reveal(), URL: key.APIURL}
		}
		status, next, err := s.runOnce(environ.Of(shops), func() {
			for _, key := range fresh {
				close(key.started)
			}
		})
		if next == nil || err != nil {
			return status, err
		}
		fresh = append(s.waitingKeys(), *next)
	}
}

// waitingKeys returns those that came while the program was stopping, so that they cost no restart of their own.
func (s *supervisor) waitingKeys() (keys []handover) {
	for {
		select {
		case key := <-s.keys:
			keys = append(keys, key)
		default:
			return keys
		}
	}
}

// handOver returns what is done with each of a shop's keys.
func (s *supervisor) handOver(options client.FollowOptions) func(context.Context, *client.Credential) error {
	running := false
	return func(ctx context.Context, credential *client.Credential) error {
		if running {
			s.awaitTurn(ctx, options)
		}
		key := handover{credential, options.Shop, make(chan struct{})}
		select {
		case s.keys <- key:
		case <-ctx.Done():
		}
		select {
		case <-key.started:
			running = true
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// awaitFirstKeys returns the zero Status, unless a signal has asked to stop first.
func (s *supervisor) awaitFirstKeys(ctx context.Context) (Status, error) {
	first := make(chan error, len(s.followers))
	for _, follower := range s.followers {
		go func() { _, err := follower.Current(ctx); first <- err }()
	}
	for awaited := len(s.followers); awaited > 0; {
		select {
		case err := <-first:
			if awaited--; err != nil {
				return Status{}, err
			}
		case signal := <-s.signals:
			if asksToStop(signal) || signal == syscall.SIGHUP {
				return signalled(signal.(syscall.Signal)), nil
			}
		}
	}
	return Status{}, nil
}

func asksToStop(signal os.Signal) bool {
	return signal == syscall.SIGTERM || signal == syscall.SIGINT || signal == syscall.SIGQUIT
}

// runOnce returns when the program and its workers have ended and their output is written. If a
// new key is why, it also returns that.
func (s *supervisor) runOnce(env []string, started func()) (Status, *handover, error) {
	out, err := s.openOutput()
	if err != nil {
		return Status{}, nil, err
	}
	f, err := startFamily(s.Argv, environWith(env), out.stdout, out.stderr)
	// These are the codes that a shell gives for a program that is missing, or cannot be run.
	if errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
		return Status{Code: 127}, nil, err
	} else if err != nil {
		return Status{Code: 126}, nil, err
	}
	started()
	l := &life{supervisor: s, family: f, output: out}
	l.watch()
	spared := len(f.members(true)) > 0
	f.close()
	switch stopping, err := out.finish(spared, s.signals); {
	case err != nil:
		return Status{Code: cmp.Or(l.status.Code, 1)}, nil, fmt.Errorf("some of the program's output was lost: %w", err)
	case stopping || l.stopping:
		return l.status, nil, nil
	}
	return l.status, l.next, nil
}

// environWith returns this process's environment with some variables set, each of them once.
func environWith(set []string) []string {
	var names []string
	for _, entry := range set {
		names = append(names, entry[:strings.IndexByte(entry, '=')+1])
	}
	return append(proc.Environ(names...), set...)
}
