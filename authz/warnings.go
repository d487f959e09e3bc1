package authz

import (
	"cmp"
	_ "embed" // for the table
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"methodgate/internal/confine/targets"
	"methodgate/internal/spelling"
	"methodgate/internal/tsv"
)

// Warnings lists what is valid in the policy but probably not what its owner
// meant. Keys are checked for expiry at the given time.
func (p *Policy) Warnings(now time.Time) []string {
	warner := newWarner(p)
	warner.unmatched(p.deny.entries)
	warner.twins(&p.deny, func(name []byte) bool { return p.resolve(name).deniedBy == "" })
	for _, allow := range p.allow {
		warner.unmatched(allow.entries)
		if len(allow.entries) == 0 {
			warner.add(allow.origin, "is empty, so every method is refused")
		}
	}
	for _, test := range p.file.tests {
		warner.unmatched(slices.Concat(test.allow, test.deny))
	}
	for _, m := range p.file.methods {
		warner.method(m)
	}
	for _, k := range p.file.keys {
		warner.key(k, now)
	}
	return warner.lines
}

// KeyWarnings is the part of [Policy.Warnings] that is about one of its keys.
func (p *Policy) KeyWarnings(k *Key, now time.Time) []string {
	w := newWarner(p)
	w.key(k, now)
	return w.lines
}

//go:embed twins.tsv
var twinTable string

func newWarner(p *Policy) *warner {
	newest := Auto.rules()
	known := slices.Concat(slices.Collect(maps.Keys(p.profile)), slices.Collect(maps.Keys(newest)),
		slices.Collect(maps.Keys(p.owner.exact)))
	slices.Sort(known)
	return &warner{policy: p, newest: newest, known: known}
}

type warner struct {
	policy *Policy
	newest map[string]*rule // a name in that table is no misspelling, whatever the profile
	known  []string         // sorted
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
	for _, listed := range entries {
		prefix, isPrefix := listed.pattern.prefix()
		_, covered := w.policy.owner.match([]byte(prefix))
		if isPrefix && !covered {
			covered = slices.ContainsFunc(w.policy.file.methods, func(m methodEntry) bool {
				return strings.HasPrefix(m.pattern.text, prefix)
			})
		}
		if !covered && len(w.matching(listed.pattern)) == 0 {
			w.add(listed.origin, "matches no method of the profile or the file; check the spelling")
		}
	}
}

// twins warns of each effect that a list denies by one method and not by another.
func (w *warner) twins(deny *list, isOpen func(method []byte) bool) {
	for row := range tsv.Rows(twinTable) {
		var origin string
		var open []string
		for method := range strings.FieldsSeq(row[1]) {
			if by, denied := deny.origins.match([]byte(method)); denied {
				origin = cmp.Or(origin, by)
			} else if isOpen([]byte(method)) {
				open = append(open, method)
			}
		}
		if origin != "" && open != nil {
			w.add(origin, "leaves other ways to "+row[0]+" open: "+strings.Join(open, ", "))
		}
	}
}

func (w *warner) method(listed methodEntry) {
	policy := w.policy
	prefix, isPrefix := listed.pattern.prefix()
	guarded := strings.HasPrefix(prefix, adminPrefix)
	base := policy.profile[listed.pattern.text]
	switch {
	case listed.scope == Admin && !isPrefix:
	case !isPrefix && (guarded || base != nil && base.anyOf == Admin):
		w.add(listed.origin, "lowers an admin-only method to "+listed.scope.String())
	case !isPrefix:
	case guarded && listed.scope != Admin:
		w.add(listed.origin, "matches nothing: no pattern lowers "+adminPrefix+"*")
	case prefix == "" && listed.scope != Admin:
		w.add(listed.origin, "lowers every method that the profile does not name from admin-only to "+listed.scope.String())
	default:
		if i := slices.IndexFunc(w.matching(listed.pattern), func(name string) bool { return policy.profile[name] != nil }); i >= 0 {
			w.add(listed.origin,
				fmt.Sprintf("does not apply to methods of the profile, such as %s; name those exactly", w.matching(listed.pattern)[i]))
		}
	}
}

func (w *warner) key(parsed *Key, now time.Time) {
	policy := w.policy
	if parsed.Expired(now) {
		w.add(parsed.origin, "expired at "+parsed.Expires.UTC().Format(time.RFC3339))
	}
	if !policy.Admits(parsed.Role) {
		w.add(parsed.origin, "its role is not allowed to connect")
	}
	if parsed.Role == Node && parsed.Scopes != 0 {
		w.add(parsed.origin, "scopes play no part for a node")
	} else if policy.Narrow(parsed.Scopes).Implied() != parsed.Scopes.Implied() {
		w.add(parsed.origin, "the ceiling narrows its scopes to ["+policy.Narrow(parsed.Scopes).String()+"]")
	}
	if policy.LosesChat(parsed) {
		w.add(parsed.origin, "cannot chat, since the policy has people and it has no agent: give it an agent, or trusted: true")
	}
	if parsed.meetsOthersNotes {
		const problem = "cannot chat, since its agent keeps the notes of %s: give it a new agent, with methodgate key edit %q --agent ID"
		w.add(parsed.origin, fmt.Sprintf(problem, quote(policy.file.notes[parsed.Agent].Key), parsed.Name))
		return
	}
	w.people(parsed)
	w.unmatched(parsed.deny.entries)
	may := func(method []byte) bool {
		return policy.Decide(Principal{Role: parsed.Role, Scopes: parsed.Scopes, Key: parsed}, method).Allow
	}
	w.twins(&parsed.deny, may)
	w.params(parsed, may)
	if parsed.allow != nil {
		w.optedIn(parsed, parsed.allow.entries)
	}
	w.optedIn(parsed, parsed.unlock.entries)
	if parsed.OpenAI &&
		(parsed.Role != Operator || policy.Narrow(parsed.Scopes).Implied()&Write == 0 || !may([]byte("chat.send"))) {
		w.add(parsed.origin, "openai: true needs operator.write, and a key that may call chat.send")
	}
	if parsed.events != nil {
		w.events(parsed.events.entries)
	}
	// The answer to these says only that the run has started.
	sends := may([]byte("chat.send")) || may([]byte("sessions.send"))
	if sends && !parsed.OpenAI && !parsed.Receives([]byte("chat")) && !parsed.Receives([]byte("agent")) &&
		!parsed.Receives([]byte("session.message")) {
		w.add(parsed.origin, "may send a message but would hear no reply: add chat to its events")
	}
}

// people looks at a key's budgets and its rules for users.
func (w *warner) people(key *Key) {
	for _, budget := range key.AllBudgets() {
		if budget.Tokens > 0 && budget.Tokens < 1000 {
			const fix = "for dollars write a $, in single quotes in a shell"
			w.add(key.origin, "the budget "+budget.String()+" is in tokens, and less than one turn; "+fix)
		}
	}
	if useless := key.Scopes & (Approvals | Pairing); key.Agent != "" && useless != 0 {
		w.add(key.origin, "a key that is bound to an agent cannot use "+useless.String()+": remove that from its scopes")
	}
	if len(key.exemptions) > 0 && key.Agent == "" {
		w.add(key.origin, "tools and plugins in unlock play no part for a key with no agent")
	}
	for _, match := range key.SignIn {
		if strings.HasPrefix(string(match), "*") && !strings.Contains(string(match), "@") {
			const fix = "write *@ and the domain, or group: and a group"
			w.add(key.origin, "sign_in "+quote(string(match))+" matches addresses at any domain: "+fix)
		}
	}
	for i, rule := range key.Users {
		first := key.RuleFor(User{Name: string(rule.Match)})
		if first != &key.Users[i] && !first.Blocked && !strings.HasPrefix(string(rule.Match), groupMark) {
			const problem = "the rule for %s never applies, since that for %s comes first"
			w.add(key.origin, fmt.Sprintf(problem, quote(string(rule.Match)), quote(string(first.Match))))
		}
	}
}

// optedIn looks at the methods that a key names in allow or unlock.
func (w *warner) optedIn(key *Key, entries []entry) {
	policy := w.policy
	w.unmatched(entries)
	var newer []string
	for _, e := range entries {
		if name := e.pattern.text; w.newest[name] != nil && !policy.Knows(name) && policy.Narrow(key.Scopes)&Admin == 0 {
			newer = append(newer, name)
		}
	}
	if newer != nil {
		w.add(key.origin, "needs METHODGATE_PROFILE=auto to call "+strings.Join(newer, ", "))
	}
	for _, e := range entries {
		if _, isPrefix := e.pattern.prefix(); isPrefix || !policy.Knows(e.pattern.text) {
			continue
		}
		if d := policy.Decide(Principal{Role: key.Role, Scopes: key.Scopes, Key: key}, []byte(e.pattern.text)); !d.Allow {
			w.add(e.origin, "is refused all the same: "+d.Message)
		} else if reason := policy.guards.reasons[e.pattern.text]; reason != "" {
			w.add(e.origin, "lets the key obtain gateway credentials, or access that outlives it: the method "+reason)
		}
	}
}

func (w *warner) events(entries []entry) {
	known := targets.Events()
	for _, e := range entries {
		name, isPrefix := e.pattern.prefix()
		if !slices.ContainsFunc(known, func(event string) bool { return event == name || isPrefix && strings.HasPrefix(event, name) }) {
			nearest, _ := spelling.Nearest(name, known)
			w.add(e.origin, "matches no event of the gateway's own; did you mean "+nearest+"?")
		}
	}
}
