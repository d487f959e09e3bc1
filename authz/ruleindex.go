package authz

import (
	"slices"
	"strings"
)

// A ruleIndex finds a user's rule without trying each one. A key may have thousands of rules, a user
// hundreds of groups, and every open connection is matched again at each reload.
//
// Each map goes by the part of a match before its first *, or by the whole match if it has none. So
// only the rules that begin as the name does are tried. Those that start with * are always tried.
type ruleIndex struct {
	names   prefixIndex // for a user whom the key's holder names
	lowered prefixIndex // for a user who has signed in, in lower case
	groups  prefixIndex
}

type prefixIndex struct {
	exact    map[string]int        // the position of the first rule with that match
	starred  map[string][]wildcard // by the text before the first *, in the order of the rules
	prefixes []int                 // the distinct lengths of those texts
}

// A wildcard is a match with a * in it, and the position of its rule.
type wildcard struct {
	pattern  string
	position int
}

func indexRules(rules []UserRule) *ruleIndex {
	index := &ruleIndex{}
	for position, rule := range rules {
		index.names.add(string(rule.Match), position)
		if group := rule.Match.Group(); group != "" {
			index.groups.add(group, position)
		} else {
			index.lowered.add(lowerASCII(string(rule.Match)), position)
		}
	}
	return index
}

// first returns the position of the first rule that matches the user, or none.
func (x *ruleIndex) first(user User, none int) int {
	if !user.SignedIn {
		return x.names.first(user.Name, none)
	}
	first := x.lowered.first(lowerASCII(user.Name), none)
	for _, group := range user.Groups {
		first = x.groups.first(group, first)
	}
	return first
}

func (x *prefixIndex) add(pattern string, position int) {
	if x.exact == nil {
		x.exact = map[string]int{}
		x.starred = map[string][]wildcard{}
	}
	head, _, starred := strings.Cut(pattern, "*")
	if !starred {
		if _, taken := x.exact[pattern]; !taken {
			x.exact[pattern] = position
		}
		return
	}
	x.starred[head] = append(x.starred[head], wildcard{pattern: pattern, position: position})
	if !slices.Contains(x.prefixes, len(head)) {
		x.prefixes = append(x.prefixes, len(head))
	}
}

// first returns the position of the first match for a name, if that is before best, and else best.
func (x *prefixIndex) first(name string, best int) int {
	if position, found := x.exact[name]; found {
		best = min(best, position)
	}
	for _, length := range x.prefixes {
		if length > len(name) {
			continue
		}
		for _, candidate := range x.starred[name[:length]] {
			if candidate.position >= best {
				break
			}
			if glob(candidate.pattern, name) {
				best = candidate.position
			}
		}
	}
	return best
}
