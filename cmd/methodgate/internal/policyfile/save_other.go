//go:build !unix

package policyfile

import (
	"errors"
	"io/fs"
	"os"
)

func lock(*os.File) error { return errors.ErrUnsupported }

func keepOwner(*os.File, fs.FileInfo) error { return nil }
