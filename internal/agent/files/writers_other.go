//go:build !linux

package files

func isBeingWritten(string) bool { return false }
