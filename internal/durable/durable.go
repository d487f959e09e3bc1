// Package durable writes files that outlast a crash or a power cut.
package durable

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// Replace writes a file under another name first, so that a crash leaves the old one or the new.
func Replace(path string, content io.Reader) (fs.FileInfo, error) {
	draft, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return nil, err
	}
	defer draft.Close()
	_, err = io.Copy(draft, content)
	if err := errors.Join(err, draft.Sync()); err != nil {
		_ = os.Remove(draft.Name()) // it only takes room
		return nil, err
	}
	info, err := draft.Stat()
	if err != nil {
		return nil, err
	}
	if err := os.Rename(draft.Name(), path); err != nil {
		return nil, err
	}
	return info, syncFolder(filepath.Dir(path))
}

// syncFolder makes a rename outlast a power cut.
func syncFolder(path string) error {
	folder, err := os.Open(path)
	if err != nil {
		return err
	}
	defer folder.Close()
	err = folder.Sync()
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, syscall.EINVAL) { // as on some network file systems
		return nil
	}
	return err
}
