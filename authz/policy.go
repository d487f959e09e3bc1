package authz

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"iter"
	"maps"
	"slices"

	"methodgate/internal/confine/people"
	"methodgate/internal/confine/targets"
)

// Config is what a policy is built from. The zero value is the baseline.
type Config struct {
	Profile   Profile   // if empty, the file's, or else Baseline
	MaxScopes Scopes    // the ceiling on every grant; none if empty
	Roles     []Role    // the roles that may connect; both if empty
	Deny      []Pattern // methods that nobody may call
	Allow     []Pattern // unless it is nil, the only methods that anybody may call
	File      *File     // the owner's policy file, or nil
}

// A Policy answers who may call what. It never changes, and is safe for
// concurrent use.
type Policy struct {
	settings  string // the config without its file, as text
	name      Profile
	ceiling   Scopes
	roles     []Role
	file      *File
	profile   map[string]*rule
	newest    map[string]*rule // the table of the newest profile
	owner     table[*rule]     // the file's methods
	deny      list
	allow     []allowList // a method must be in each
	adminOnly *rule       // for adminPrefix
	fallback  *rule
	named     map[string]*method // resolved ahead, so that a known method costs one lookup
	guards    guards

	auto          bool
	unlisted      []string // see LeaveToGateway
	heldAtGateway Scopes
}

// An allowList is one that holds for everybody.
type allowList struct {
	*list
	origin string
}

// adminPrefix starts the methods that edit what the agent may run without
// asking. No pattern opens them to less than an admin.
const adminPrefix = "exec.approvals."

// A method is what a policy holds about one name.
type method struct {
	name     string // empty if the policy does not name it
	index    int
	rule     *rule
	deniedBy string // the origin of the deny rule that matches, if any
	guarded  bool   // a key must name it exactly
	changes  bool   // see [Decision]

	leftOutBy string // the origin of an allow list that lacks it, if any

	bound *targets.Method // nil unless a key that is bound to an agent may call it
}

// NewPolicy builds a policy. It fails only for an unknown profile.
func NewPolicy(config Config) (*Policy, error) {
	file := cmp.Or(config.File, &File{})
	profile, err := ParseProfile(string(cmp.Or(config.Profile, file.profile, Baseline)))
	if err != nil {
		return nil, err
	}
	policy := &Policy{
		settings:  fmt.Sprint(profile, config.MaxScopes, config.Roles, config.Deny, config.Allow),
		ceiling:   cmp.Or(config.MaxScopes, Admin),
		roles:     slices.Clone(config.Roles),
		name:      profile,
		file:      file,
		profile:   profile.rules(),
		newest:    Auto.rules(),
		adminOnly: scopeRule(Admin, 0, "admin-only prefix "+adminPrefix+"*"),
		fallback:  defaultRule(),
		named:     map[string]*method{},
		guards:    readGuards(),
		auto:      profile == Auto,
	}
	for _, pattern := range config.Deny {
		policy.deny.add(entry{pattern: pattern, origin: "deny " + pattern.text})
	}
	for _, e := range policy.file.deny {
		policy.deny.add(e)
	}
	if config.Allow != nil {
		allow := allowList{list: &list{}, origin: "allowed methods"}
		for _, pattern := range config.Allow {
			allow.add(entry{pattern: pattern, origin: "allow " + pattern.text})
		}
		policy.allow = append(policy.allow, allow)
	}
	if policy.file.allow.list != nil {
		policy.allow = append(policy.allow, policy.file.allow)
	}
	for _, m := range policy.file.methods {
		r := scopeRule(m.scope, 0, m.origin)
		if base := policy.profile[m.pattern.text]; base != nil {
			r.nodes = base.nodes // scopes play no part for a node
		}
		policy.owner.add(m.pattern, r)
	}

	names := slices.Collect(maps.Keys(policy.profile))
	names = slices.AppendSeq(names, maps.Keys(policy.owner.exact))
	names = slices.AppendSeq(names, maps.Keys(policy.deny.origins.exact))
	for _, allow := range policy.allow {
		names = slices.AppendSeq(names, maps.Keys(allow.origins.exact))
	}
	for _, k := range policy.file.keys {
		if k.allow != nil {
			names = slices.AppendSeq(names, maps.Keys(k.allow.origins.exact))
		}
		names = slices.AppendSeq(names, maps.Keys(k.unlock.origins.exact))
	}
	slices.Sort(names)
	for i, name := range slices.Compact(names) {
		m := policy.resolve([]byte(name))
		m.name = name
		m.index = i + 1
		policy.named[name] = &m
	}
	return policy, nil
}

// resolve finds the rules for a name, in their order of precedence.
func (p *Policy) resolve(name []byte) method {
	resolved := method{guarded: p.guards.reasons[string(name)] != "", bound: targets.Lookup(name)}
	resolved.changes = p.isChange(name)
	resolved.deniedBy, _ = p.deny.origins.match(name)
	for _, allow := range p.allow {
		if _, listed := allow.origins.match(name); !listed {
			resolved.leftOutBy = allow.origin
		}
	}
	resolved.rule = cmp.Or(p.owner.exact[string(name)], p.profile[string(name)])
	if resolved.rule != nil {
		return resolved
	}
	if n := len(adminPrefix); len(name) >= n && string(name[:n]) == adminPrefix {
		resolved.rule = p.adminOnly
		return resolved
	}
	byPattern, _ := p.owner.match(name)
	resolved.rule = cmp.Or(byPattern, p.fallback)
	// What a later gateway adds beside a guarded method is likely to be another.
	resolved.guarded = resolved.guarded || p.auto && resolved.rule == p.fallback && p.guards.inFamily(name)
	return resolved
}

// Profile returns the one in force.
func (p *Policy) Profile() Profile { return p.name }

// Methods lists the methods that the policy names exactly, sorted.
func (p *Policy) Methods() []string { return slices.Sorted(maps.Keys(p.named)) }

// Knows reports whether anything but the admin default covers the method.
func (p *Policy) Knows(name string) bool {
	m := p.resolve([]byte(name))
	return m.rule != p.fallback || m.deniedBy != ""
}

// Admits reports whether the owner lets the role connect.
func (p *Policy) Admits(r Role) bool { return len(p.roles) == 0 || slices.Contains(p.roles, r) }

// Ceiling returns the most that a connection may hold: [Admin] if there is no limit.
func (p *Policy) Ceiling() Scopes { return p.ceiling }

// Narrow returns what the ceiling leaves of a grant.
func (p *Policy) Narrow(grant Scopes) Scopes { return grant.Intersect(p.ceiling) }

// Narrows reports whether the owner has set a ceiling or any rule of their own.
func (p *Policy) Narrows() bool {
	return p.ceiling&Admin == 0 || len(p.deny.entries) > 0 || len(p.allow) > 0 || len(p.file.methods) > 0
}

// Key returns the key with the given hash, expired or not, or nil.
func (p *Policy) Key(h Hash) *Key { return p.file.byHash[h] }

// Keys yields the keys in the order of the file.
func (p *Policy) Keys() iter.Seq[*Key] { return slices.Values(p.file.keys) }

// KeyNamed returns the key with the given name, expired or not, or nil.
func (p *Policy) KeyNamed(name string) *Key { return p.file.byName[name] }

// HasPeople reports whether an agent has a private or a per-user key.
func (p *Policy) HasPeople(agent string) bool { return p.file.people[agent] }

// HasAnyPeople reports whether any agent has.
func (p *Policy) HasAnyPeople() bool { return len(p.file.people) > 0 }

// KeysOf returns the keys that may run an agent, in the order of the file. Do not modify the result.
func (p *Policy) KeysOf(agent string) []*Key { return p.file.byAgent[agent] }

// SolePerson returns the private key that has an agent to itself, or nil.
func (p *Policy) SolePerson(agent string) *Key {
	if keys := p.KeysOf(agent); len(keys) == 1 && keys[0].Sessions == Private {
		return keys[0]
	}
	return nil
}

// PayerOf returns the key that is charged for all that an agent spends, or nil. A trusted key
// may be at the owner's own agent, and so pays only for its own sessions.
func (p *Policy) PayerOf(agent string) *Key {
	if key := p.SolePerson(agent); key != nil && !key.Trusted {
		return key
	}
	return nil
}

// KeyOfPerson returns the private or per-user key that a person has, expired or not, or nil.
func (p *Policy) KeyOfPerson(person people.Person) *Key { return p.file.byPeople[person.Key()] }

// HasJobs reports whether any key has jobs.
func (p *Policy) HasJobs() bool { return p.file.hasJobs }

// SharedTokenKey returns the key for which the gateway's own token stands, or nil.
func (p *Policy) SharedTokenKey() *Key { return p.file.sharedToken }

// Digest is the same for policies that were built from the same values, whatever the file's comments and layout.
func (p *Policy) Digest() string {
	digest := sha256.New()
	fmt.Fprintln(digest, p.settings, p.file.digest)
	for _, key := range p.file.keys {
		digest.Write(key.Digest[:])
	}
	return hex.EncodeToString(digest.Sum(nil)[:6])
}
