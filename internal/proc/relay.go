package proc

import (
	"context"
	"io"
	"os"
	"os/exec"
	"sync/atomic"
	"time"
)

// A Relay copies a program's output to a writer. Unlike os/exec, it never cuts that output off.
type Relay struct {
	// File is for the program to write to. Close or Abandon it once no more programs are to be given it.
	File *os.File

	from    *os.File
	writing atomic.Bool
	done    chan struct{}
	err     error
}

// NewRelay returns a Relay through a pipe.
func NewRelay(to io.WriteCloser) (*Relay, error) {
	from, file, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	return RelayThrough(from, file, to), nil
}

// RelayThrough returns a Relay through the two ends of a pipe or a terminal. If the writer
// fails, the reading end is closed, so that the program notices as it would have without the Relay.
func RelayThrough(from, file *os.File, to io.WriteCloser) *Relay {
	r := &Relay{File: file, from: from, done: make(chan struct{})}
	go func() {
		defer close(r.done)
		defer from.Close()
		for buffer := make([]byte, 64<<10); r.err == nil; r.writing.Store(false) {
			n, err := from.Read(buffer)
			r.writing.Store(true)
			if err != nil { // a terminal reports its end as an error
				r.err = to.Close()
				return
			}
			_, r.err = to.Write(buffer[:n])
		}
	}()
	return r
}

// Backlogged reports whether the Relay is waiting for its writer.
func (r *Relay) Backlogged() bool {
	select {
	case <-r.done:
		return false
	default:
		return r.writing.Load()
	}
}

// Close waits until every program has closed File and all output is written, and returns the writer's error.
func (r *Relay) Close() error {
	_ = r.File.Close()
	<-r.done
	return r.err
}

// Abandon is Close for a program that may have left a service running with File open. What has
// been written so far is relayed. The rest goes to a process that discards it and outlives this
// one, since the service would die at its next write if nothing were reading.
func (r *Relay) Abandon() {
	_ = r.File.Close()
	for idle := 0; idle < 20; {
		select {
		case <-r.done:
			return
		case <-time.After(10 * time.Millisecond):
		}
		if !r.Backlogged() {
			idle++
		}
	}
	discard := exec.CommandContext(context.Background(), "cat")
	discard.Stdin, discard.Dir = r.from, "/"
	newSession(discard)
	if discard.Start() == nil { // otherwise the Relay goes on for as long as this process does
		go func() { _ = discard.Wait() }()
	}
}
