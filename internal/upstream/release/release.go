// Package release compares a gateway's version with the one that methodgate's
// tables describe.
package release

import (
	"regexp"
	"slices"
	"strconv"
)

// Tested is the gateway release that the tables were checked against.
const Tested = "2026.9.6"

// Compare is negative for a version that is older than [Tested] or unreadable,
// and positive for a newer one.
func Compare(version string) int {
	if version == Tested {
		return 0
	}
	return slices.Compare(numbers(version), numbers(Tested))
}

var syntax = regexp.MustCompile(`^v?(\d{4})\.(\d{1,2})\.(\d{1,4})(-[a-z])?`)

// numbers returns a version's year, month and number, and then -1 for a beta,
// which comes before its release.
func numbers(version string) []int {
	match := syntax.FindStringSubmatch(version)
	if match == nil {
		return nil
	}
	parts := make([]int, 4)
	for i, digits := range match[1:4] {
		parts[i], _ = strconv.Atoi(digits) // cannot fail
	}
	if match[4] != "" {
		parts[3] = -1
	}
	return parts
}
