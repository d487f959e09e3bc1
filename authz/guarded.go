package authz

import (
	"bytes"
	_ "embed" // for the table
	"strings"

	"methodgate/internal/tsv"
)

//go:embed guarded.tsv
var guardedTable string

// guards are the methods that a key may call only if it names them exactly.
type guards struct {
	reasons  map[string]string
	families map[string]bool // the first parts of their names
}

func readGuards() guards {
	g := guards{reasons: map[string]string{}, families: map[string]bool{}}
	for row := range tsv.Rows(guardedTable) {
		family, _, _ := strings.Cut(row[0], ".")
		g.reasons[row[0]] = row[1]
		g.families[family] = true
	}
	return g
}

func (g guards) inFamily(name []byte) bool {
	family, _, _ := bytes.Cut(name, []byte("."))
	return g.families[string(family)]
}
