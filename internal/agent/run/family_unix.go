//go:build unix

package run

import (
	"bufio"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// A family is a program, and the processes that it has started.
//
// Under a terminal the program stays in this process's group, so that the terminal's input, Ctrl-C and
// Ctrl-Z reach it as they always would. Otherwise it gets a group of its own, so that a signal to
// this process's group does not reach it twice.
type family struct {
	pid      int
	exited   <-chan Status
	ownGroup bool
	helper   *helper // nil if there is no shell to run one
}

// forwarded are the signals that programs take as orders. Under a terminal, job control has some of them.
func forwarded() []os.Signal {
	signals := []os.Signal{syscall.SIGTERM, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGHUP, syscall.SIGUSR1, syscall.SIGUSR2, syscall.SIGALRM, syscall.SIGABRT, syscall.SIGWINCH}
	if !hasControllingTerminal() {
		signals = append(signals, syscall.SIGTSTP, syscall.SIGCONT, syscall.SIGTTIN, syscall.SIGTTOU)
	}
	return slices.DeleteFunc(signals, signal.Ignored) // as under nohup, which the program then inherits
}

func catchSignals(signals chan<- os.Signal) {
	signal.Notify(signals, forwarded()...)
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // a reader that goes is the program's to notice
}

func startFamily(argv, env []string, stdout, stderr *os.File) (f *family, err error) {
	f = &family{ownGroup: !hasControllingTerminal()}
	attributes := &syscall.SysProcAttr{Setpgid: f.ownGroup}
	dieWithParent(attributes)
	if f.pid, f.exited, err = children().start(argv, &os.ProcAttr{Env: env, Files: []*os.File{os.Stdin, stdout, stderr}, Sys: attributes}); err != nil {
		return nil, err
	}
	f.startHelper()
	return f, nil
}

func (f *family) signal(signal os.Signal) { _ = syscall.Kill(f.pid, signal.(syscall.Signal)) }

func (f *family) signalAll(signal syscall.Signal, daemons bool) {
	for _, pid := range f.members(daemons) {
		_ = syscall.Kill(pid, signal)
	}
}

// members returns the processes that are running. Daemons are those in another session.
func (f *family) members(daemons bool) (pids []int) {
	session, _ := unix.Getsid(0)
	all, related := processes(), map[int]bool{os.Getpid(): true}
	if all == nil && f.ownGroup && syscall.Kill(-f.pid, 0) == nil {
		return []int{-f.pid}
	} else if all == nil && syscall.Kill(f.pid, 0) == nil {
		return []int{f.pid}
	}
	for found := true; found; {
		found = false
		for _, p := range all {
			if related[p.pid] || f.helper != nil && p.pid == f.helper.pid || !related[p.parent] && (!f.ownGroup || p.group != f.pid) {
				continue
			}
			related[p.pid], found = true, true
			// One that has become another user's, as under sudo, cannot be ended, and so is not waited for.
			if its, err := unix.Getsid(p.pid); err == nil && (daemons || its == session) && syscall.Kill(p.pid, 0) == nil {
				pids = append(pids, p.pid)
			}
		}
	}
	return pids
}

// A process is one that is running.
type process struct{ pid, parent, group int }

// A helper is a shell that waits for this process to close a pipe. It does one of two things that
// a Go process cannot do for itself.
type helper struct {
	pid    int
	exited <-chan Status
	pipe   *os.File
	said   <-chan struct{} // has a value once it has printed a line, and closes when it ends
}

func (f *family) startHelper() {
	// In this process's group, it prints a line for a signal that the terminal sent to the whole group. It
	// outlives the signal, because a Ctrl-Z in the middle of starting another would hang this process.
	script := `trap 'again=yes; echo' INT QUIT; trap '' HUP; while again=; read line; [ "$again" ]; do :; done`
	if f.ownGroup {
		// Outside that group, it ends the program's group if this process is killed.
		script = fmt.Sprintf(`read line; kill -s KILL -- -%d`, f.pid)
	}
	input, pipe, err := os.Pipe()
	if err != nil {
		return
	}
	defer input.Close()
	lines, output, err := os.Pipe()
	if err != nil {
		_ = pipe.Close()
		return
	}
	defer output.Close()
	said := make(chan struct{}, 1)
	go func() {
		defer lines.Close()
		defer close(said)
		for scanner := bufio.NewScanner(lines); scanner.Scan(); {
			select {
			case said <- struct{}{}:
			default:
			}
		}
	}()
	attributes := &os.ProcAttr{Env: []string{}, Files: []*os.File{input, output}, Sys: &syscall.SysProcAttr{Setpgid: f.ownGroup}}
	if pid, exited, err := children().start([]string{"/bin/sh", "-c", script}, attributes); err == nil {
		f.helper = &helper{pid, exited, pipe, said}
	} else {
		_ = pipe.Close()
	}
}

// cameFromTerminal reports whether a signal came by Ctrl-C or Ctrl-\, so that the program has had it too.
func (f *family) cameFromTerminal(signal os.Signal) bool {
	if f.ownGroup || signal != syscall.SIGINT && signal != syscall.SIGQUIT {
		return false
	} else if f.helper == nil {
		return true // as most do
	}
	select {
	case <-f.helper.said:
		return true
	case <-time.After(200 * time.Millisecond):
		return false
	}
}

func (f *family) close() {
	if f.helper == nil {
		return
	}
	select {
	case <-f.helper.exited:
	default:
		_ = syscall.Kill(f.helper.pid, syscall.SIGKILL)
		<-f.helper.exited
	}
	_ = f.helper.pipe.Close()
}

// EndBy ends this process by the signal that ended its program, so that its parent sees the same.
// It returns if it cannot. A shell does it, since Go answers many signals with a stack trace.
func EndBy(signal syscall.Signal) {
	script := fmt.Sprintf("ulimit -c 0; kill -%d $$; exit %d", signal, signalled(signal).Code)
	_ = syscall.Exec("/bin/sh", []string{"sh", "-c", script}, nil)
}
