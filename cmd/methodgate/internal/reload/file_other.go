//go:build !unix

package reload

import "io/fs"

func unlinked(fs.FileInfo) bool { return false }
