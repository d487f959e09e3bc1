//go:build unix

package main

import (
	"math"
	"syscall"
)

// descriptorLimit returns how many files the process may have open, or 0 if that is unknown.
// Go has raised the limit as far as it can by now.
func descriptorLimit() int {
	var limit syscall.Rlimit
	_ = syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) // which leaves it 0
	return int(min(limit.Cur, math.MaxInt32))
}
