//go:build windows

package atomicfile

import (
	"io/fs"
	"os"
)

// On Windows a new file takes its access list from its directory, and a
// directory cannot be synced.

func copyOwner(*os.File, fs.FileInfo) error { return nil }

func syncDir(string) error { return nil }
