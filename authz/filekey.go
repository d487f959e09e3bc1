package authz

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"regexp"

	"go.yaml.in/yaml/v3"
)

// This file reads one entry of the policy file's keys.

func (r *fileReader) key(node *yaml.Node) *Key {
	parsed := &Key{Role: Operator}
	hasScopes := false
	ofFile := r.digest
	r.digest = sha256.New()
	defer func() { r.digest = ofFile }()
	r.fields(node, "a key", func(field string, at, value *yaml.Node) {
		switch field {
		case "name":
			parsed.Name = scalar(r, value, parseKeyName)
		case "hash":
			parsed.Hash = scalar(r, value, parseHash)
		case "role":
			parsed.Role = scalar(r, value, ParseRole)
		case "scopes":
			hasScopes = true
			for _, item := range r.names(value, field) {
				parsed.Scopes |= scalar(r, item, ParseScope)
			}
		case "allow":
			parsed.allow = r.sharedList(value, "key allow")
		case "deny":
			parsed.deny = *r.list(value, "key deny")
		case "params":
			parsed.params = r.params(value)
			parsed.pins = pinsOf(parsed.params)
		case "events":
			parsed.events = r.sharedList(value, "key events")
		case "rate":
			parsed.Rate = scalar(r, value, parseRate)
		case "expires":
			parsed.Expires = scalar(r, value, parseExpiry)
		case "unlock":
			parsed.unlock, parsed.exemptions = r.unlock(value, "key unlock")
		case "trusted":
			parsed.Trusted = scalar(r, value, parseBool)
		case "agent":
			parsed.Agent = scalar(r, value, parseAgent)
		case "openai":
			parsed.OpenAI = scalar(r, value, parseBool)
		case "sessions":
			parsed.Sessions = scalar(r, value, parseSessions)
		case "budget":
			parsed.Budgets = several(r, value, field, parseBudget)
		case "user_budget":
			parsed.UserBudgets = several(r, value, field, parseBudget)
		case "models":
			parsed.Models = several(r, value, field, parseModel)
		case "top_ups":
			parsed.topUps = r.topUps(value)
		case "jobs":
			parsed.Jobs = scalar(r, value, parseJobs)
		case "sign_in":
			for _, item := range r.oneOrMore(value, field) {
				parsed.SignIn = append(parsed.SignIn, r.match(item))
			}
		case "users":
			parsed.Users = r.userRules(value)
			parsed.ruleIndex = indexRules(parsed.Users)
		case "user_rate":
			parsed.UserRate = scalar(r, value, parseRate)
		case "note":
			parsed.Note = r.freeText(value)
			r.check(value, checkNote(parsed.Note))
		case "previous":
			parsed.Previous = several(r, value, field, ParseSecret)
		case "shared_token":
			parsed.SharedToken = scalar(r, value, parseBool)
		case "device":
			parsed.Device = scalar(r, value, parseDevice)
		default:
			const known = "name, hash, scopes, role, allow, deny, params, events, rate, expires, unlock, trusted, agent, openai, " +
				"sessions, budget, user_budget, top_ups, user_rate, models, jobs, users, sign_in, shared_token, previous or note"
			r.fail(at, "unknown field "+quote(field)+": use "+known)
		}
	})
	switch {
	case parsed.Name == "" || parsed.Hash == Hash{}:
		r.fail(node, "a key needs a name and a hash: `methodgate key new` prints both")
	case parsed.Role == Operator && !hasScopes:
		r.fail(node, "an operator's key needs scopes: add scopes: [operator.read]")
	case parsed.Agent != "" && (parsed.Role == Node || parsed.Scopes&Admin != 0):
		r.fail(node, "a key that is bound to an agent can be neither a node's nor an admin's: use scopes: [operator.write]")
	case parsed.params != nil && parsed.allow == nil:
		r.fail(node, "params needs allow, or any other method could get round it: list the key's methods there")
	case parsed.peopleProblem() != "":
		r.fail(node, parsed.peopleProblem())
	}
	parsed.Digest = Hash(r.digest.Sum(nil))
	parsed.Sessions = cmp.Or(parsed.Sessions, Shared)
	parsed.Device = cmp.Or(parsed.Device, parsed.Hash)
	parsed.origin = r.origin(node, "key "+parsed.Name)
	return parsed
}

func (r *fileReader) match(node *yaml.Node) Match {
	match, err := parseMatch(r.freeText(node))
	r.check(node, err)
	return match
}

func (r *fileReader) userRules(node *yaml.Node) (rules []UserRule) {
	items := r.items(node, "users")
	r.rules += len(items)
	if r.rules > maxUserRules {
		const hint = "give people with the same limits one rule, by a group or with *"
		r.fail(node, fmt.Sprintf("too many rules of users: a policy holds at most %d; %s", maxUserRules, hint))
		return nil
	}
	for _, item := range items {
		rules = append(rules, r.userRule(item))
	}
	return rules
}

func (r *fileReader) userRule(node *yaml.Node) (rule UserRule) {
	r.fields(node, "a rule of users", func(field string, at, value *yaml.Node) {
		switch field {
		case "match":
			rule.Match = r.match(value)
		case "blocked":
			rule.Blocked = scalar(r, value, parseBool)
		case "budget":
			rule.Budgets = several(r, value, field, parseBudget)
		case "rate":
			rule.Rate = scalar(r, value, parseRate)
		case "models":
			rule.Models = several(r, value, field, parseModel)
		default:
			r.fail(at, "unknown field "+quote(field)+" in a rule of users: use match, blocked, budget, rate or models")
		}
	})
	if rule.Match == "" {
		r.fail(node, "a rule of users needs match: a user's whole name, in which * stands for any text")
	}
	return rule
}

// oneOrMore returns one value, or the items of a list that has at least one.
func (r *fileReader) oneOrMore(node *yaml.Node, field string) []*yaml.Node {
	const most = 256
	items := r.names(node, field)
	if isNull(cmp.Or(node.Alias, node)) {
		items = []*yaml.Node{node} // which the field's parser refuses in its own words
	}
	if len(items) == 0 || len(items) > most {
		r.fail(node, fmt.Sprintf("%s takes from 1 to %d values: for no limit, remove the field", field, most))
	}
	return items
}

// several parses what [fileReader.oneOrMore] returns.
func several[T any](r *fileReader, node *yaml.Node, field string, parse func(string) (T, error)) (values []T) {
	items := r.oneOrMore(node, field)
	for i, item := range items {
		if i+1 < len(items) && cutAtComma.MatchString(item.Value+","+items[i+1].Value) {
			r.fail(item, "in brackets a comma starts the next value: put an amount such as $1,000/month in quotes")
		}
		values = append(values, scalar(r, item, parse))
	}
	return values
}

var cutAtComma = regexp.MustCompile(`^[^/,]*\d,\d{3}`)
