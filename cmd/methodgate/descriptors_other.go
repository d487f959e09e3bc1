//go:build !unix

package main

// descriptorLimit returns 0, since the system has no such limit.
func descriptorLimit() int { return 0 }
