package atomicfile

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// checkReplaceable finds what would make the rename fail, although the folder is writable.
func checkReplaceable(name string) error {
	var info unix.Statx_t
	switch err := unix.Statx(unix.AT_FDCWD, name, 0, 0, &info); {
	case err != nil:
		return nil // it is new, or the rename will say what is wrong
	case info.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0:
		return errors.New("it is mounted by itself, so it cannot be replaced; mount its folder")
	case info.Attributes&(unix.STATX_ATTR_IMMUTABLE|unix.STATX_ATTR_APPEND) != 0:
		return errors.New(`it is immutable or append-only; see "lsattr"`)
	}
	return nil
}

const accessList = "system.posix_acl_access"

// copyAttributes copies what it may. Without its access list a file's readers would be locked
// out, so that has to succeed.
func copyAttributes(to *os.File, from string) error {
	names, value := make([]byte, 64<<10), make([]byte, 64<<10)
	size, err := unix.Listxattr(from, names)
	if err != nil {
		return nil // the file is new, or its file system has none
	}
	_ = unix.Removexattr(to.Name(), accessList) // the folder's default may have given it one
	for name := range strings.SplitSeq(string(names[:size]), "\x00") {
		size, err := unix.Getxattr(from, name, value)
		if err == nil && name != "security.ima" && name != "security.evm" { // those describe the old content
			err = unix.Setxattr(to.Name(), name, value[:size], 0)
		}
		if err != nil && name == accessList {
			return fmt.Errorf("cannot keep its access control list: %w", err)
		}
	}
	return nil
}
