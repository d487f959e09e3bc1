package authz

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
)

// Warnings lists what is valid in the policy but probably not what its owner
// meant. Keys are checked for expiry at the given time.
func (p *Policy) Warnings(now time.Time) []string {
	w := &warner{policy: p}
	w.known = slices.AppendSeq(slices.Collect(maps.Keys(p.profile)), maps.Keys(p.owner.exact))
	slices.Sort(w.known)
	w.unmatched(p.deny.entries)
	for _, m := range p.file.methods {
		w.method(m)
	}
	for _, k := range p.file.keys {
		w.key(k, now)
	}
	return w.lines
}

type warner struct {
	policy *Policy
	known  []string // sorted
	lines  []string
}

func (w *warner) add(origin, problem string) { w.lines = append(w.lines, origin+": "+problem) }

// matching returns the known methods that a pattern matches.
func (w *warner) matching(p Pattern) []string {
	prefix, isPrefix := p.prefix()
	from, found := slices.BinarySearch(w.known, prefix)
	to := from
	if found {
		to++
	}
	for isPrefix && to < len(w.known) && strings.HasPrefix(w.known[to], prefix) {
		to++
	}
	return w.known[from:to]
}

func (w *warner) unmatched(entries []entry) {
	for _, e := range entries {
		prefix, isPrefix := e.pattern.prefix()
		_, covered := w.policy.owner.match([]byte(prefix))
		if isPrefix && !covered {
			covered = slices.ContainsFunc(w.policy.file.methods, func(m methodEntry) bool {
				return strings.HasPrefix(m.pattern.text, prefix)
			})
		}
		if !covered && len(w.matching(e.pattern)) == 0 {
			w.add(e.origin, "matches no method of the profile or the file; check the spelling")
		}
	}
}

func (w *warner) method(m methodEntry) {
	p := w.policy
	prefix, isPrefix := m.pattern.prefix()
	guarded := strings.HasPrefix(prefix, guardedPrefix)
	base := p.profile[m.pattern.text]
	switch {
	case m.scope == Admin && !isPrefix:
	case !isPrefix && (guarded || base != nil && base.anyOf == Admin):
		w.add(m.origin, "lowers an admin-only method to "+m.scope.String())
	case !isPrefix:
	case guarded && m.scope != Admin:
		w.add(m.origin, "matches nothing: no pattern lowers "+guardedPrefix+"*")
	case prefix == "" && m.scope != Admin:
		w.add(m.origin, "lowers every method that the profile does not name from admin-only to "+m.scope.String())
	default:
		if i := slices.IndexFunc(w.matching(m.pattern), func(name string) bool { return p.profile[name] != nil }); i >= 0 {
			w.add(m.origin, fmt.Sprintf("does not apply to methods of the profile, such as %s; name those exactly", w.matching(m.pattern)[i]))
		}
	}
}

func (w *warner) key(k *Key, now time.Time) {
	p := w.policy
	if k.Expired(now) {
		w.add(k.origin, "expired at "+k.Expires.UTC().Format(time.RFC3339))
	}
	if !p.Admits(k.Role) {
		w.add(k.origin, "its role is not allowed to connect")
	}
	if k.Role == Node && k.Scopes != 0 {
		w.add(k.origin, "scopes play no part for a node")
	} else if p.Narrow(k.Scopes).Implied() != k.Scopes.Implied() {
		w.add(k.origin, "the ceiling narrows its scopes to ["+p.Narrow(k.Scopes).String()+"]")
	}
	w.unmatched(k.deny.entries)
	if k.allow == nil {
		return
	}
	w.unmatched(k.allow.entries)
	for _, e := range k.allow.entries {
		if _, isPrefix := e.pattern.prefix(); isPrefix || !p.Knows(e.pattern.text) {
			continue
		}
		name := []byte(e.pattern.text)
		if d := p.Decide(Principal{k.Role, k.Scopes, k}, name); !d.Allow {
			w.add(e.origin, "is refused all the same: "+d.Message)
		} else if revealsCredentials(name) {
			w.add(e.origin, "lets the key obtain gateway credentials")
		}
	}
}
