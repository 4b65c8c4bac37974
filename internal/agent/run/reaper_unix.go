//go:build unix

package run

import (
	"errors"
	"os"
	"os/exec"
	"os/signal"
	"sync"
	"syscall"
)

// A reaper waits for every child of this process. That includes orphans, which come to the
// first process of a container, and which this one asks for so that no worker gets out of its sight.
type reaper struct {
	mu      sync.Mutex
	started map[int]chan Status
}

var children = sync.OnceValue(func() *reaper {
	r, ended := &reaper{started: map[int]chan Status{}}, make(chan os.Signal, 1)
	adoptOrphans()
	signal.Notify(ended, syscall.SIGCHLD)
	go func() {
		for range ended {
			r.reap()
		}
	}()
	return r
})

func (r *reaper) start(argv []string, attributes *os.ProcAttr) (pid int, exited <-chan Status, err error) {
	path, err := exec.LookPath(argv[0])
	if err != nil && !errors.Is(err, exec.ErrDot) {
		return 0, nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	started, err := os.StartProcess(path, argv, attributes)
	if errors.Is(err, syscall.ENOEXEC) { // a script with no "#!", which a shell would run itself
		started, err = os.StartProcess("/bin/sh", append([]string{"sh", path}, argv[1:]...), attributes)
	}
	if err != nil {
		return 0, nil, err
	}
	pid = started.Pid
	r.started[pid] = make(chan Status, 1)
	return pid, r.started[pid], started.Release()
}

func (r *reaper) reap() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for {
		var status syscall.WaitStatus
		pid, _ := syscall.Wait4(-1, &status, syscall.WNOHANG, nil)
		if pid <= 0 {
			return
		}
		if exited := r.started[pid]; exited != nil && status.Signaled() {
			exited <- signalled(status.Signal())
		} else if exited != nil {
			exited <- Status{Code: status.ExitStatus()}
		}
		delete(r.started, pid)
	}
}
