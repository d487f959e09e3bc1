package reload

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// MaxBytes is the size of the largest file that can be read.
const MaxBytes = 16 << 20

// ReadFile reads a regular file of at most [MaxBytes].
//
// A mount of a single file keeps showing the old content after the file has been
// replaced outside. Such a file is as good as missing, and is an error too.
func ReadFile(path string) ([]byte, error) {
	file, err := open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return readAll(file)
}

func open(path string) (*os.File, error) {
	info, err := os.Stat(path) // first, because opening a pipe would block
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file", path)
	}
	if unlinked(info) && MountedAlone(path) {
		return nil, fmt.Errorf("%s was replaced or deleted outside this container, which mounts the file alone and so "+
			"cannot see the new one: mount its folder, or restart the container", path)
	}
	return os.Open(path) //nolint:gosec // the owner names the file
}

// readAll reads from the start, however often it is called.
func readAll(file *os.File) ([]byte, error) {
	content, err := io.ReadAll(io.NewSectionReader(file, 0, MaxBytes+1))
	if len(content) > MaxBytes {
		return nil, fmt.Errorf("%s is over 16 MiB", file.Name())
	}
	return content, err
}

// isShortage reports whether an error is about the machine's resources, and so says nothing of the file.
func isShortage(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.ENOMEM)
}

// MountedAlone reports whether the file is a mount point. Only Linux tells.
func MountedAlone(path string) bool {
	path, _ = filepath.Abs(path)          // on an error, nothing matches
	path, _ = filepath.EvalSymlinks(path) // the same
	table, _ := os.ReadFile("/proc/self/mountinfo")
	escaped := strings.NewReplacer(" ", `\040`, "\t", `\011`, "\n", `\012`, `\`, `\134`).Replace(path)
	for line := range strings.Lines(string(table)) {
		const mountPoint = 4
		if fields := strings.Fields(line); len(fields) > mountPoint && fields[mountPoint] == escaped {
			return true
		}
	}
	return false
}
