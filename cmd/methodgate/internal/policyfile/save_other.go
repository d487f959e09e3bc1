//go:build !linux && !darwin

package policyfile

import (
	"errors"
	"io/fs"
	"os"
)

func lock(*os.File) error { return errors.ErrUnsupported }

func copyAccess(*os.File, string, fs.FileInfo) error { return errors.ErrUnsupported }
