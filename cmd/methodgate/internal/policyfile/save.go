package policyfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"methodgate/authz"
	"methodgate/cmd/methodgate/internal/reload"
)

// Save edits the file at path, which need not exist, and returns what it then is.
// A reader sees the old file or the new one, and on an error it is the old one.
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
	if err := replace(target, content); err != nil {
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

func replace(path string, content []byte) error {
	next, err := os.CreateTemp(filepath.Dir(path), ".methodgate-*")
	if err != nil {
		return err
	}
	defer os.Remove(next.Name()) // if it is still there
	mode := fs.FileMode(0o644)   // it holds no secret, and the sidecar runs as a user of its own
	if old, statErr := os.Stat(path); statErr == nil {
		mode = old.Mode()
		err = keepOwner(next, old)
	}
	_, writeErr := next.Write(content)
	if err := errors.Join(err, writeErr, next.Chmod(mode), next.Sync(), next.Close()); err != nil {
		return err
	}
	return os.Rename(next.Name(), path)
}

func explain(path string, err error) error {
	hint := "check the path"
	switch {
	case errors.Is(err, syscall.EROFS):
		hint = "run this where its folder is writable; for a ConfigMap, edit a copy with --file and apply that"
	case errors.Is(err, syscall.EBUSY):
		hint = "mount its folder and not the file alone, or run this on the host with --file"
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT), errors.Is(err, syscall.EFBIG):
		hint = "free some space and try again"
	case errors.Is(err, fs.ErrPermission):
		hint = "run this as the file's owner, who must be able to write to its folder"
	case errors.Is(err, fs.ErrNotExist):
		hint = "make its folder first"
	case errors.Is(err, syscall.EWOULDBLOCK):
		hint = "another command has its folder locked; try again"
	}
	return fmt.Errorf("%s is unchanged: %w: %s", path, err, hint)
}
