package authz

import (
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"methodgate/internal/rawjson"
)

// A paramRule holds one field of a method's params to a list of values.
type paramRule struct {
	field  string          // with dots, for one inside an object
	values []rawjson.Value // none if the field must be absent
	origin string
}

// HasParams reports whether the key has rules for the params of a method.
func (k *Key) HasParams(method []byte) bool {
	return k.params != nil && k.params[string(method)] != nil
}

// DecideParams says whether params, as JSON or nil for none, keep the key's rules for a method.
// It does not say whether the key may call the method. A refusal names a field, and never its value.
func (k *Key) DecideParams(method, params []byte) Decision {
	for _, rule := range k.params[string(method)] {
		if problem := rule.problem(params); problem != "" {
			return Decision{Reason: OutsideParams, Message: "params." + rule.field + " " + problem, Rule: rule.origin}
		}
	}
	return k.decideTwins(string(method), params)
}

// Params returns the key's rules: by method and then by field, the values as JSON.
func (k *Key) Params() map[string]map[string][]string {
	all := map[string]map[string][]string{}
	for method, rules := range k.params {
		all[method] = map[string][]string{}
		for _, rule := range rules {
			values := []string{}
			for _, value := range rule.values {
				values = append(values, string(value))
			}
			all[method][rule.field] = values
		}
	}
	return all
}

func (r paramRule) problem(params rawjson.Value) string {
	value := params
	for name := range strings.SplitSeq(r.field, ".") {
		if value == nil {
			break
		}
		var ok bool
		if value, ok = value.Only(name); !ok {
			return "must be in an object, at most once, and in that spelling"
		}
	}
	switch {
	case r.values == nil && value != nil:
		return "must be absent for this key"
	case r.values == nil:
		return ""
	case value == nil:
		return "is required for this key"
	case !slices.ContainsFunc(r.values, func(listed rawjson.Value) bool { return sameValue(listed, value) }):
		return "has a value that this key may not use"
	}
	return ""
}

// sameValue compares texts without their escapes, and any other value as it is written.
func sameValue(a, b rawjson.Value) bool {
	if a.IsString() && b.IsString() {
		return string(a.Unquoted()) == string(b.Unquoted())
	}
	return string(a) == string(b)
}

var (
	fieldSyntax  = regexp.MustCompile(`^[\w-]{1,64}(\.[\w-]{1,64}){0,7}$`)
	numberSyntax = regexp.MustCompile(`^-?(0|[1-9]\d*)(\.\d+)?$`)
)

// params reads a key's rules, by method.
func (r *fileReader) params(node *yaml.Node) map[string][]paramRule {
	all := map[string][]paramRule{}
	r.fields(node, "params", func(method string, at, fields *yaml.Node) {
		if _, isPrefix := scalar(r, at, ParsePattern).prefix(); isPrefix {
			r.fail(at, "params takes no pattern: name each method exactly")
		}
		r.fields(fields, "the params of a method", func(field string, at, values *yaml.Node) {
			if !fieldSyntax.MatchString(field) {
				r.fail(at, "malformed field "+quote(field)+": use its name, with dots for one inside an object, such as payload.kind")
			}
			rule := paramRule{field: field, values: r.paramValues(values), origin: r.origin(at, "key params "+method+" "+field)}
			all[method] = append(all[method], rule)
		})
		if all[method] == nil {
			r.fail(at, "this method's params name no field: write {field: [value]}, or remove the method from params")
		}
	})
	if len(all) == 0 {
		r.fail(node, "params names no method: write method: {field: [value]}, or remove params")
	}
	return all
}

func (r *fileReader) paramValues(node *yaml.Node) (values []rawjson.Value) {
	if isNull(node) {
		r.fail(node, "this field has no values: list them, or write [] if it must be absent")
	}
	if node.Kind == yaml.MappingNode {
		r.fail(node, "name a field inside an object with dots, such as payload.kind: [agentTurn]")
	}
	for _, item := range r.names(node, "a field's values") {
		item = r.open(item, yaml.ScalarNode, "a value must be a text, a number, true or false")
		// The gateway trims most values, and takes an empty one for none.
		if item.Value == "" || item.Value != strings.TrimSpace(item.Value) || !isOneLine(item.Value) {
			const hint = "write [] for a field that must be absent"
			r.fail(node, "a value must be printable, and neither null, empty nor with space round it: "+hint)
		}
		values = append(values, scalarJSON(item))
	}
	return values
}

// scalarJSON keeps a value as text unless JSON would write it the same, so that +15550100 stays a phone number.
func scalarJSON(node *yaml.Node) rawjson.Value {
	quoted := node.Style&(yaml.SingleQuotedStyle|yaml.DoubleQuotedStyle|yaml.LiteralStyle|yaml.FoldedStyle) != 0
	switch {
	case node.ShortTag() == "!!bool":
		return rawjson.Value(strings.ToLower(node.Value))
	case isNull(node):
		return rawjson.Value("null")
	case !quoted && numberSyntax.MatchString(node.Value):
		return rawjson.Value(node.Value)
	}
	return rawjson.String(node.Value)
}
