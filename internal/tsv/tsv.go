// Package tsv reads the tables that are built into the binary.
package tsv

import (
	"iter"
	"strings"
)

// Rows yields each line's cells, with "" for a lone dash. It skips blank lines
// and those that start with #.
func Rows(table string) iter.Seq[[]string] {
	return func(yield func([]string) bool) {
		for line := range strings.Lines(table) {
			line = strings.TrimSpace(line)
			if line == "" || line[0] == '#' {
				continue
			}
			cells := strings.Split(line, "\t")
			for i, cell := range cells {
				if cell == "-" {
					cells[i] = ""
				}
			}
			if !yield(cells) {
				return
			}
		}
	}
}
