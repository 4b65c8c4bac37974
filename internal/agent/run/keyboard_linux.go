package run

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// copyModes sets a program's terminal up as the real one is. Only the real one processes output,
// since that must not be done twice.
func copyModes(outer, own *os.File) error {
	modes, err := unix.IoctlGetTermios(int(outer.Fd()), unix.TCGETS)
	if err != nil {
		return err
	}
	modes.Oflag &^= unix.OPOST
	modes.Lflag |= unix.ICANON // so that a program's turning it off shows
	return unix.IoctlSetTermios(int(own.Fd()), unix.TCSETS, modes)
}

const keyboardPoll = 30 * time.Millisecond

// serveKeyboard is for programs that take the terminal of their output for that of their input too,
// as curses and less do. While one has turned line editing off there, the real terminal gets the same modes.
// If it has opened that terminal for reading, it is passed what is typed. It returns when stop is closed.
func serveKeyboard(t terminal, stop <-chan struct{}) {
	outer, err := os.Open("/dev/tty")
	if err != nil {
		return
	}
	defer outer.Close()
	keyboard := int(outer.Fd())
	var before *unix.Termios // nil while the real terminal is as it was
	restore := func() {
		if before != nil && inForeground(keyboard) {
			_, before = unix.IoctlSetTermios(keyboard, unix.TCSETS, before), nil
		}
	}
	defer restore()
	for tick := time.Tick(keyboardPoll); ; {
		select {
		case <-stop:
			return
		case <-tick:
		}
		wanted, err := unix.IoctlGetTermios(int(t.own.Fd()), unix.TCGETS)
		modes, realErr := unix.IoctlGetTermios(keyboard, unix.TCGETS)
		if err != nil || realErr != nil || wanted.Lflag&unix.ICANON != 0 || !inForeground(keyboard) {
			restore()
			continue
		}
		before = cmp.Or(before, new(*modes))
		modes.Iflag, modes.Lflag, modes.Cc = wanted.Iflag, wanted.Lflag, wanted.Cc
		_ = unix.IoctlSetTermios(keyboard, unix.TCSETS, modes)
		if waiting, _ := unix.IoctlGetInt(keyboard, unix.TIOCINQ); waiting > 0 && someoneReads(t.own.Name()) {
			_, _ = io.CopyN(t.master, outer, int64(waiting))
		}
	}
}

func inForeground(terminal int) bool {
	group, err := unix.IoctlGetInt(terminal, unix.TIOCGPGRP)
	return err == nil && group == unix.Getpgrp()
}

// someoneReads reports whether a process of the program's has a device open for reading alone.
func someoneReads(device string) bool {
	return slices.ContainsFunc(new(family).members(false), func(pid int) bool {
		open, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))
		return slices.ContainsFunc(open, func(link string) bool {
			target, _ := os.Readlink(link)
			info, err := os.Lstat(link)
			return err == nil && target == device && info.Mode()&0o200 == 0
		})
	})
}
