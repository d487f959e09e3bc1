package authz

import (
	"maps"
	"slices"
	"strings"

	"methodgate/internal/rawjson"
	"methodgate/internal/spelling"
	"methodgate/internal/tsv"
)

// params looks at a key's rules for params. may reports whether the key may call a method.
func (w *warner) params(key *Key, may func(method []byte) bool) {
	for _, method := range slices.Sorted(maps.Keys(key.params)) {
		rules := key.params[method]
		if _, listed := key.allow.origins.match([]byte(method)); !listed || !w.policy.Knows(method) && w.newest[method] == nil {
			w.add(rules[0].origin, "is for a method that is unknown, or not in the key's allow list; check the spelling")
			continue
		}
		w.bypasses(key, method, may)
		w.fieldRows(method, rules)
		if key.OpenAI && method == "chat.send" {
			w.add(rules[0].origin, "closes the OpenAI routes to this key: they stand for chat.send, and have none of its params")
		}
	}
}

// bypasses warns of methods that can have the effect of one that has rules, and lack such rules themselves.
func (w *warner) bypasses(key *Key, method string, may func(method []byte) bool) {
	var others []string
	for row := range tsv.Rows(twinTable) {
		if twins := strings.Fields(row[1]); slices.Contains(twins, method) {
			others = append(others, twins...)
		}
	}
	for row := range tsv.Rows(paramTable) {
		if row[0] == method && row[1] == "bypasses" {
			others = append(others, strings.Fields(row[2])...)
		}
	}
	isClosed := func(other string) bool { return covers(key.params[other], key.params[method]) || !may([]byte(other)) }
	open := slices.DeleteFunc(others, isClosed)
	if len(open) > 0 {
		w.add(key.params[method][0].origin, "can be got round with other methods of the key: "+strings.Join(open, ", "))
	}
}

// covers reports whether a twin method has a rule for each thing that the original's rules are about.
func covers(twin, original []paramRule) bool {
	for _, rule := range original {
		isAboutSame := func(other paramRule) bool {
			return other.field == rule.field || other.namesSession() && rule.namesSession()
		}
		if !slices.ContainsFunc(twin, isAboutSame) {
			return false
		}
	}
	return true
}

// fieldRows holds the rules for one method against what the table says of its fields.
func (w *warner) fieldRows(method string, rules []paramRule) {
	kinds := map[string]string{}
	for row := range tsv.Rows(paramTable) {
		if row[0] != method || row[1] == "bypasses" {
			continue
		}
		fields := strings.Fields(row[2])
		inRow := func(rule paramRule) bool { return row[2] == "*" || slices.Contains(fields, rule.outermost()) }
		first := slices.IndexFunc(rules, inRow)
		kind, text, _ := strings.Cut(row[1], ": ")
		switch {
		case text == "":
			for _, field := range fields {
				kinds[field] = kind
			}
		case first < 0:
		case kind == "rewritten":
			w.add(rules[first].origin, "may not hold, since the gateway rewrites the field before it looks: "+text)
		}
	}
	for i := 0; i < len(rules) && len(kinds) > 0; i++ {
		w.field(rules[i], kinds)
	}
}

// field warns of a rule that no real request could keep, or break.
func (w *warner) field(rule paramRule, kinds map[string]string) {
	kind := kinds[rule.outermost()]
	inner := rule.field != rule.outermost()
	otherKind := func(value rawjson.Value) bool { return kindOf(value) != kind }
	switch {
	case kind == "":
		nearest, _ := spelling.Nearest(rule.outermost(), slices.Sorted(maps.Keys(kinds)))
		w.add(rule.origin, "is no field of that method; did you mean "+nearest+"?")
	case kind == "any", kind == "open" && inner:
	case inner:
		w.add(rule.origin, "looks inside a field that is no object")
	case rule.values == nil:
	case kind == "open" || kind == "list":
		w.add(rule.origin, "lists values for an object or a list, which equals none: write [], or name a field inside an object")
	case kind == "string" && slices.ContainsFunc(rule.values, otherKind):
		w.add(rule.origin, "takes a text: put its values in quotes")
	case slices.ContainsFunc(rule.values, otherKind):
		w.add(rule.origin, "takes a "+kind+", with no quotes")
	}
}

func (r paramRule) outermost() string {
	name, _, _ := strings.Cut(r.field, ".")
	return name
}

func kindOf(value rawjson.Value) string {
	switch {
	case value.IsString():
		return "string"
	case value.IsTrue() || string(value) == "false":
		return "boolean"
	}
	return "number"
}
