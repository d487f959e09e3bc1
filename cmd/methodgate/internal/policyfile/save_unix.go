//go:build linux || darwin

package policyfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// lock holds until f is closed.
func lock(f *os.File) error {
	for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(10 * time.Millisecond) {
		err := syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		if !errors.Is(err, syscall.EWOULDBLOCK) || time.Now().After(deadline) {
			return err
		}
	}
}

// copyAccess gives next the owner, mode and extended attributes of the file at path.
// On Linux those hold its access list and its security label.
func copyAccess(next *os.File, path string, old fs.FileInfo) error {
	owner := old.Sys().(*syscall.Stat_t)
	if err := next.Chown(int(owner.Uid), int(owner.Gid)); err != nil {
		return err
	}
	if err := next.Chmod(old.Mode()); err != nil {
		return err
	}
	buffer := make([]byte, 64<<10) // the most that Linux allows for either
	n, err := unix.Listxattr(path, buffer)
	if errors.Is(err, unix.ENOTSUP) {
		return nil
	}
	if err != nil {
		return err
	}
	for name := range strings.FieldsFuncSeq(string(buffer[:n]), func(r rune) bool { return r == 0 }) {
		n, err := unix.Getxattr(path, name, buffer)
		if err == nil {
			err = unix.Fsetxattr(int(next.Fd()), name, buffer[:n], 0)
		}
		if err != nil {
			return fmt.Errorf("%w: cannot copy %s: %w", fs.ErrPermission, name, err)
		}
	}
	return nil
}
