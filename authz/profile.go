package authz

import (
	"embed"
	"fmt"
	"strings"

	"methodgate/internal/tsv"
)

// A Profile names a built-in table of methods, with the role and the scopes
// that each one needs.
type Profile string

// The built-in profiles.
const (
	Baseline       Profile = "baseline"
	OpenClaw2026_9 Profile = "openclaw-2026.9"

	// Auto is the newest table, and leaves to the gateway what it advertises
	// beyond that: see [Policy.LeaveToGateway].
	Auto Profile = "auto"
)

// WhoAmI is the method that the sidecar answers itself. Every profile opens it
// to any operator.
const WhoAmI = "methodgate.whoami"

//go:embed profiles/*.tsv
var profileTables embed.FS

func profiles() []Profile { return []Profile{Baseline, OpenClaw2026_9} }

// ParseProfile returns the profile with the given name.
func ParseProfile(name string) (Profile, error) {
	for _, p := range append(profiles(), Auto) {
		if string(p) == name {
			return p, nil
		}
	}
	return "", fmt.Errorf("unknown profile %s: use %s, %s or %s", quote(name), Auto, Baseline, OpenClaw2026_9)
}

// FittingProfile returns the profile that names the most of methods, and how
// many of them it leaves unnamed.
func FittingProfile(methods []string) (best Profile, unnamed int) {
	unnamed = len(methods) + 1
	for _, profile := range profiles() {
		rules := profile.rules()
		n := 0
		for _, m := range methods {
			if rules[m] == nil {
				n++
			}
		}
		if n < unnamed {
			best = profile
			unnamed = n
		}
	}
	return best, unnamed
}

// A rule says who may call a method.
type rule struct {
	operators, nodes bool
	anyOf            Scopes // an operator needs one of these; none if empty
	missing          Scopes // the one to name in a refusal
	reason           Reason // for an operator who lacks it
	message          string
	origin           string
}

// scopeRule opens a method to operators who hold first or any of others.
func scopeRule(first, others Scopes, origin string) *rule {
	return &rule{
		operators: true, anyOf: first | others, missing: first, origin: origin,
		reason: MissingScope, message: "requires " + first.String() + " scope",
	}
}

// defaultRule covers a method that nothing names.
func defaultRule() *rule {
	r := scopeRule(Admin, 0, "admin default")
	r.reason = UnknownMethod
	r.message = "unknown method requires operator.admin"
	return r
}

// rules reads the profile's table. It returns nil for an unknown profile.
func (p Profile) rules() map[string]*rule {
	table := p
	if p == Auto {
		table = OpenClaw2026_9
	}
	text, err := profileTables.ReadFile("profiles/" + string(table) + ".tsv")
	if err != nil {
		return nil
	}
	origin := "profile " + string(p)
	rules := map[string]*rule{WhoAmI: {operators: true, origin: "built in"}}
	for row := range tsv.Rows(string(text)) {
		method := row[0]
		role := Role(row[1])
		scopes := strings.Split(row[2], ",")
		r := scopeRule(KnownScopes(scopes[:1]), KnownScopes(scopes), origin)
		r.operators = role != Node
		if role == Node && p == Baseline {
			// The baseline treats an operator's call of a node method as unknown.
			r = defaultRule()
			r.origin = origin
		}
		r.nodes = role != Operator
		rules[method] = r
	}
	return rules
}
