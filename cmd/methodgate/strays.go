package main

import (
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"methodgate/internal/spelling"
)

// serviceLink matches what Kubernetes injects for a Service whose name starts
// with methodgate.
var serviceLink = regexp.MustCompile(`^METHODGATE_(\w+_)?(SERVICE_\w+=|PORT=[a-z]+://|PORT_\d+_\w+=)`)

// strays finds variables that have our prefix and no meaning. A near miss is an
// error, because a misspelt limit is a limit that silently does not apply.
// Anything else may belong to the owner's own scripts, and is a warning.
func strays(environ map[string]string) (warnings []string, errs []error) {
	const nearMiss = 3
	var known []string
	for field := range reflect.TypeFor[settings]().Fields() {
		known = append(known, variable(field))
	}
	for _, name := range slices.Sorted(maps.Keys(environ)) {
		upper := strings.ToUpper(name)
		if !strings.HasPrefix(upper, prefix) || slices.Contains(known, name) ||
			serviceLink.MatchString(name+"="+environ[name]) {
			continue
		}
		nearest, edits := spelling.Nearest(upper, known)
		problem := fmt.Errorf("unknown variable %.80q: did you mean %s?", name, nearest)
		if edits <= min(nearMiss, (len(nearest)-len(prefix))/2) {
			errs = append(errs, problem)
		} else {
			warnings = append(warnings, problem.Error())
		}
	}
	return warnings, errs
}
