package run

import (
	"context"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
)

// A family is, on Windows, the program alone. There is no gentler way to stop it than to kill it.
type family struct {
	process *os.Process
	exited  chan Status
}

func catchSignals(signals chan<- os.Signal) { signal.Notify(signals, os.Interrupt, syscall.SIGTERM) }

func startFamily(argv, env []string, stdout, stderr *os.File) (*family, error) {
	cmd := exec.CommandContext(context.Background(), argv[0], argv[1:]...)
	cmd.Env, cmd.Stdin, cmd.Stdout, cmd.Stderr = env, os.Stdin, stdout, stderr
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	f := &family{cmd.Process, make(chan Status, 1)}
	go func() {
		_ = cmd.Wait()
		f.exited <- Status{Code: cmd.ProcessState.ExitCode()}
	}()
	return f, nil
}

func (f *family) signal(os.Signal)               { _ = f.process.Kill() }
func (f *family) signalAll(syscall.Signal, bool) { _ = f.process.Kill() }
func (f *family) members(bool) []int             { return nil }
func (f *family) close()                         {}

// cameFromTerminal is true of Ctrl-C, which the console sends to every process.
func (f *family) cameFromTerminal(signal os.Signal) bool { return signal == os.Interrupt }

func openLike(*os.File) (from, to *os.File, err error) { return os.Pipe() }

func (o *output) resize(os.Signal) bool { return false }

// EndBy does nothing: on Windows a program ends with a code.
func EndBy(syscall.Signal) {}
