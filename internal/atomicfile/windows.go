//go:build windows

package atomicfile

import (
	"io/fs"
)

// On Windows a new file takes its access list from its directory, and a
// directory cannot be synced.

func ownerOf(fs.FileInfo) (user, group *int) { return nil, nil }

func syncDir(string) error { return nil }
