package policyfile

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"syscall"

	"methodgate/authz"
	"methodgate/cmd/methodgate/internal/reload"
)

// Save edits the file at path, which need not exist, and returns what [Edit.Apply] says
// it then is. On an error the file stays as it was.
func (edit Edit) Save(path string) (*authz.File, error) {
	target, err := resolve(path)
	if err != nil {
		return nil, explain(path, err)
	}
	// The lock is on the folder: the file is replaced, and a lock file would be litter.
	dir, err := os.Open(filepath.Dir(target))
	if err != nil {
		return nil, explain(path, err)
	}
	defer dir.Close()
	if err := lock(dir); err != nil {
		return nil, explain(path, err)
	}
	old, err := reload.ReadFile(target)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, explain(path, err)
	}
	content, file, err := edit.Apply(path, old)
	if err != nil {
		return nil, err
	}
	if edit.check != nil {
		if err := edit.check(file); err != nil {
			return nil, fmt.Errorf("%s is unchanged: %w", path, err)
		}
	}
	if len(content) > reload.MaxBytes {
		return nil, fmt.Errorf("%s is unchanged: it would be over 16 MiB, which the sidecar does not load", path)
	}
	if err := write(target, old, content); err != nil {
		return nil, explain(path, err)
	}
	_ = dir.Sync() // the change is made; not every file system can sync a folder
	return file, nil
}

// resolve follows symbolic links, even to a file that is yet to be made.
func resolve(path string) (string, error) {
	for range 40 {
		dir, name := filepath.Split(path)
		dir, err := filepath.EvalSymlinks(dir + ".")
		if err != nil {
			return "", err
		}
		path, _ = os.Readlink(filepath.Join(dir, name))
		if path == "" {
			return filepath.Join(dir, name), nil
		}
		if !filepath.IsAbs(path) {
			path = dir + string(filepath.Separator) + path
		}
	}
	return "", syscall.ELOOP
}

// write replaces the file in one step if it can. It cannot if the file is mounted alone,
// if its folder is closed, or if a new file could not get the old one's owner and access
// list, or if the disk is full. Then it writes over the file, which is safe for a sidecar: that waits until a
// change holds still.
func write(path string, old, content []byte) error {
	err := replace(path, content)
	causes := []error{fs.ErrPermission, syscall.EBUSY, syscall.EROFS, syscall.ENOSPC, syscall.EDQUOT}
	if old != nil && slices.ContainsFunc(causes, func(cause error) bool { return errors.Is(err, cause) }) {
		return overwrite(path, len(old), content)
	}
	return err
}

func replace(path string, content []byte) error {
	removeDrafts(filepath.Dir(path))
	next, err := os.CreateTemp(filepath.Dir(path), ".methodgate-*")
	if err != nil {
		return err
	}
	defer os.Remove(next.Name()) // if it is still there
	defer next.Close()
	if old, statErr := os.Stat(path); statErr == nil {
		err = copyAccess(next, path, old)
	} else {
		err = next.Chmod(0o644) // it holds no secret, and the sidecar runs as a user of its own
	}
	if err != nil {
		return err
	}
	if _, err := next.Write(content); err != nil {
		return err
	}
	if err := next.Sync(); err != nil {
		return err
	}
	return os.Rename(next.Name(), path)
}

var draftName = regexp.MustCompile(`^\.methodgate-\d+$`)

// removeDrafts removes what killed commands have left. The folder is locked, so no other is writing one.
func removeDrafts(folder string) {
	entries, _ := os.ReadDir(folder) // the edit does not depend on this
	for _, entry := range entries {
		if draftName.MatchString(entry.Name()) {
			_ = os.Remove(filepath.Join(folder, entry.Name()))
		}
	}
}

// overwrite claims any more space first, so that a full disk leaves the old content.
func overwrite(path string, oldSize int, content []byte) error {
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	if more := len(content) - oldSize; more > 0 {
		if _, err := file.WriteAt(bytes.Repeat([]byte("\n"), more), int64(oldSize)); err != nil {
			return errors.Join(err, file.Truncate(int64(oldSize)))
		}
	}
	if _, err := file.WriteAt(content, 0); err != nil {
		return err
	}
	if err := file.Truncate(int64(len(content))); err != nil {
		return err
	}
	return file.Sync()
}

// explain adds a fix to an error whose cause has one.
func explain(path string, err error) error {
	hint := ""
	switch {
	case errors.Is(err, syscall.EROFS):
		hint = ": run this where the file is writable; for a ConfigMap, edit a copy with --file and apply that"
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		hint = ": free some space and try again"
	case errors.Is(err, fs.ErrPermission):
		hint = ": run this as a user who may write it"
	case errors.Is(err, fs.ErrNotExist):
		hint = ": make its folder first"
	case errors.Is(err, syscall.EWOULDBLOCK):
		hint = ": another command has its folder locked; try again"
	}
	return fmt.Errorf("%s is unchanged: %w%s", path, err, hint)
}
