package files

import (
	"errors"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// isBeingWritten reports whether a process has the file open for writing. What it went on to write
// would be lost if the file were replaced. Linux refuses a read lease on such a file.
func isBeingWritten(file string) bool {
	f, err := os.Open(file)
	if err != nil {
		return false
	}
	defer f.Close() // which gives the lease up
	// On a network file system, the same refusal only means that the server has granted no lease.
	var system unix.Statfs_t
	if unix.Fstatfs(int(f.Fd()), &system) != nil || slices.Contains([]uint32{unix.NFS_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC}, uint32(system.Type)) { //nolint:gosec // the type is a 32-bit mark
		return false
	}
	_, err = unix.FcntlInt(f.Fd(), unix.F_SETLEASE, unix.F_RDLCK)
	return errors.Is(err, unix.EAGAIN)
}
