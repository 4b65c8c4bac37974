//go:build !linux

package atomicfile

import "os"

func checkReplaceable(string) error { return nil }

func copyAttributes(*os.File, string) error { return nil }
