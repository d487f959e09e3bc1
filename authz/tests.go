package authz

import (
	"cmp"
	"slices"

	"go.yaml.in/yaml/v3"

	"methodgate/internal/rawjson"
)

// A Test is one entry of the policy file's tests: what a caller must be allowed, and refused.
type Test struct {
	Origin      string // where it was written
	Key         string // the name of the caller's key, which the file may lack; or else:
	Role        Role
	Scopes      Scopes
	Allow, Deny []string // a pattern is replaced by the methods of the policy that it matches
	Params      []byte   // for each of those, as JSON; nil to ask about the methods alone
}

// A writtenTest is a Test as the file has it.
type writtenTest struct {
	Test
	allow, deny []entry
}

// Tests returns the policy file's tests. They play no part in any decision.
func (p *Policy) Tests() (tests []Test) {
	for _, written := range p.file.tests {
		test := written.Test
		test.Allow = p.expand(written.allow)
		test.Deny = p.expand(written.deny)
		tests = append(tests, test)
	}
	return tests
}

func (p *Policy) expand(entries []entry) (methods []string) {
	for _, listed := range entries {
		if _, isPrefix := listed.pattern.prefix(); !isPrefix {
			methods = append(methods, listed.pattern.text)
			continue
		}
		methods = append(methods, slices.DeleteFunc(p.Methods(), func(method string) bool { return !listed.pattern.matches(method) })...)
	}
	return methods
}

func (r *fileReader) test(node *yaml.Node) (test writtenTest) {
	test.Origin = r.origin(node, "test")
	hasScopes := false
	var params *yaml.Node
	r.fields(node, "a test", func(field string, at, value *yaml.Node) {
		switch field {
		case "key":
			test.Key = scalar(r, value, parseKeyName)
		case "role":
			test.Role = scalar(r, value, ParseRole)
		case "scopes":
			hasScopes = true
			for _, item := range r.names(value, field) {
				test.Scopes |= scalar(r, item, ParseScope)
			}
		case "allow":
			test.allow = r.list(value, "test allow").entries
		case "deny":
			test.deny = r.list(value, "test deny").entries
		case "params":
			params = r.open(value, yaml.MappingNode, "a test's params must be a mapping, such as {command: camera.snap}")
			test.Params = r.json(value, 0)
		default:
			r.fail(at, "unknown field "+quote(field)+" in a test: use key, role, scopes, allow, deny or params")
		}
	})
	methods := slices.Concat(test.allow, test.deny)
	namesMethod := func(listed entry) bool { return rawjson.Value(test.Params).Get(listed.pattern.text).Object() != nil }
	switch {
	case (test.Key != "") == (test.Role != "" || hasScopes):
		r.fail(node, "a test is for a key, or for a role and scopes: give key, or else scopes")
	case len(methods) == 0:
		r.fail(node, "this test names no method: add allow or deny")
	case slices.ContainsFunc(methods, namesMethod):
		r.fail(params, "a test's params are those of one request: leave the method's name out, as in {command: camera.snap}")
	}
	test.Role = cmp.Or(test.Role, Operator)
	return test
}

// json returns any value of the file as JSON.
func (r *fileReader) json(node *yaml.Node, depth int) rawjson.Value {
	const deepest, longest = 32, 1024 // an alias can hold itself, and be repeated
	if depth > deepest {
		r.fail(node, "this value is nested too deeply")
		return nil
	}
	switch kind := cmp.Or(node.Alias, node).Kind; {
	case kind == yaml.MappingNode:
		object := rawjson.Object{}
		r.fields(node, "this", func(field string, _, value *yaml.Node) { object = object.With(field, r.json(value, depth+1)) })
		return object.Value()
	case kind == yaml.SequenceNode:
		var items []rawjson.Value
		for _, item := range r.items(node, "this") {
			items = append(items, r.json(item, depth+1))
		}
		return rawjson.Array(items)
	case len(r.text(node)) > longest:
		r.fail(node, "this value is too long for a test")
		return nil
	default:
		return scalarJSON(cmp.Or(node.Alias, node))
	}
}
