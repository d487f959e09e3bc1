package authz

import (
	"fmt"
	"slices"
	"strings"
)

const maxPatternLen = 128

// A Pattern is an exact name, or a prefix followed by *.
type Pattern struct{ text string }

// ParsePattern checks that text is a pattern.
func ParsePattern(text string) (Pattern, error) {
	// Anything outside this alphabet is far more often a slip (a missing comma,
	// a regular expression, a typographic quote) than a method, and a deny rule
	// that silently matches nothing is the worst outcome.
	foreign := func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9') && !strings.ContainsRune("._-:/@", r)
	}
	if text == "" || len(text) > maxPatternLen || strings.ContainsFunc(strings.TrimSuffix(text, "*"), foreign) {
		return Pattern{}, fmt.Errorf("malformed pattern %s: use an exact name (update.run) or a prefix ending in * (terminal.*)",
			quote(text))
	}
	return Pattern{text: text}, nil
}

// String returns the pattern as it was written.
func (p Pattern) String() string { return p.text }

func (p Pattern) prefix() (string, bool) { return strings.CutSuffix(p.text, "*") }

func (p Pattern) matches(name string) bool {
	prefix, isPrefix := p.prefix()
	return name == p.text || isPrefix && strings.HasPrefix(name, prefix)
}

// A table maps patterns to values. A lookup costs one probe for each distinct
// prefix length, however many patterns there are. The zero table is empty.
type table[V any] struct {
	exact    map[string]V
	prefixes map[string]V
	lengths  []int // of the prefixes, ascending
}

func (t *table[V]) add(p Pattern, v V) {
	if t.exact == nil {
		t.exact = map[string]V{}
		t.prefixes = map[string]V{}
	}
	prefix, ok := p.prefix()
	if !ok {
		t.exact[p.text] = v
		return
	}
	t.prefixes[prefix] = v
	if i, found := slices.BinarySearch(t.lengths, len(prefix)); !found {
		t.lengths = slices.Insert(t.lengths, i, len(prefix))
	}
}

// match returns the value of the exact name, or else of the longest prefix.
func (t *table[V]) match(name []byte) (V, bool) {
	v, ok := t.exact[string(name)]
	for i := len(t.lengths) - 1; i >= 0 && !ok; i-- {
		if n := t.lengths[i]; n <= len(name) {
			v, ok = t.prefixes[string(name[:n])]
		}
	}
	return v, ok
}

// A list is a set of patterns that remembers where each was written.
type list struct {
	entries []entry
	origins table[string]
}

// An entry is a pattern and its origin, as [Decision.Rule] reports it.
type entry struct {
	pattern Pattern
	origin  string
}

func (l *list) add(e entry) {
	l.entries = append(l.entries, e)
	l.origins.add(e.pattern, e.origin)
}
