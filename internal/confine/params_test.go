package confine

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"pgregory.net/rapid"

	"methodgate/internal/confine/targets"
	"methodgate/internal/rawjson"
	"methodgate/internal/tsv"
)

const prefix = "mg0000000000000000-"

func shop() *Confinement { return New("shop", [32]byte{}, NoPeople) }

func heard(id string) bool { return id == "chosen" }

func TestParams(t *testing.T) {
	for _, c := range []struct{ method, params, want string }{
		{"sessions.list", ``, `{"agentId":"shop"}`},
		{"sessions.list", `{"agent\u0049d":"sh\u006fp","limit":5}`, `{"agentId":"shop","limit":5}`},
		{"sessions.list", `{"agentId":"main"}`, "params.agentId must be"},
		{"sessions.list", `{"agentId":null}`, "params.agentId must be"},
		{"sessions.list", `{"agentId":"shop","agent\u0049d":"shop"}`, "params.agentId is given twice"},
		{"sessions.list", `{"AgentId":"main"}`, "params.AgentId is not allowed"},
		{"sessions.list", `[]`, "params must be an object"},
		{"sessions.list", `{"` + strings.Repeat("n", 100) + `":1}`, "params." + strings.Repeat("n", 64) + " is not"},
		{"sessions.list", `{` + strings.Repeat(`"limit":1,`, 64) + `"limit":1}`, "params must be an object"},
		{"sessions.search", `{"query":"x"}`, `{"scope":{"agentId":"shop"},"query":"x"}`},
		{"sessions.search", `{"scope":{"agentId":"main"}}`, "params.scope.agentId must be"},
		{"sessions.preview", `{"keys":["agent:shop:a","agent:main:a"]}`, "params.keys must be a session"},
		{"sessions.preview", `{"keys":"agent:shop:a"}`, "params.keys must be a list"},
		{"sessions.create", `{"key":"tui-1"}`, `{"key":"agent:shop:tui-1","agentId":"shop"}`},
		{"chat.history", `{}`, "params.sessionKey is required"},
		{"chat.history", `{"sessionKey":"agent:shop:` + strings.Repeat("a", 64<<10) + `"}`, "params.sessionKey is too long"},
		{"chat.send", `{"sessionKey":"agent:shop:a","idempotencyKey":"chosen","sessionId":"x"}`, `{"sessionKey":"agent:shop:a","agentId":"shop","idempotencyKey":"` + prefix + `chosen"}`},
		{"chat.send", `{"sessionKey":"agent:shop:a","idempotencyKey":"1","deliver":true}`, "params.deliver must be false"},
		{"chat.abort", `{"sessionKey":"agent:shop:a","runId":"chosen"}`, `{"sessionKey":"agent:shop:a","agentId":"shop","runId":"chosen"}`},
		{"agent.wait", `{"runId":"chosen"}`, `{"runId":"` + prefix + `chosen"}`},
		{"agent.wait", `{"runId":""}`, "params.runId must be a string"},
	} {
		var params rawjson.Value
		if c.params != "" {
			params = rawjson.Value(c.params)
		}
		checked, refused := shop().Request(targets.Lookup([]byte(c.method)), params, heard)
		out := checked.Params
		if got := map[bool]string{true: string(out.Value()), false: fmt.Sprint(refused)}[refused == nil]; !strings.HasPrefix(got,
			c.want) {
			t.Errorf("%s %.80s: got %.200s", c.method, c.params, got)
		}
	}
}

func sessionKeys() map[string]bool {
	return map[string]bool{
		"agent:shop:main":             true,
		"agent:shop:A:b":              true,
		"agent:shop:x:agent:main:y":   true,
		"main":                        true,
		"global":                      true,
		"":                            false,
		":x":                          false,
		"agent:shop2:x":               false,
		"agent:main:main":             false,
		"agent:shopx:main":            false,
		"agent:Shop:main":             false,
		" agent:shop:main":            false,
		"agent:shop":                  false,
		"agent:shop:":                 false,
		"agent:shop: \ufeff":          false,
		"agent:shop::x":               false,
		"agent:shop:agent:main:main":  false,
		"agent:shop: AGENT:main:main": false,
	}
}

func TestSessionKey(t *testing.T) {
	for key, want := range sessionKeys() {
		if got, ok := shop().SessionKey(key); ok != want || ok && !strings.HasPrefix(got, "agent:shop:") {
			t.Errorf("%q: want %v", key, want)
		}
	}
}

func tableRows() [][]string {
	text, err := os.ReadFile("targets/methods.tsv")
	if err != nil {
		panic(err)
	}
	return slices.Collect(tsv.Rows(string(text)))
}

// reference is the table's rule on decoded values. It returns the params to send, or nil.
func reference(specs []string, text json.RawMessage) map[string]any {
	given, out, decoder := map[string]json.RawMessage{}, map[string]any{}, json.NewDecoder(bytes.NewReader(text))
	if first, _ := decoder.Token(); text != nil && first != json.Delim('{') {
		return nil
	}
	for text != nil && decoder.More() {
		name, _ := decoder.Token()
		var value json.RawMessage
		if decoder.Decode(&value) != nil || given[name.(string)] != nil {
			return nil
		}
		given[name.(string)] = value
	}
	nested := map[string][]string{}
	for _, spec := range specs {
		if outer, inner, ok := strings.Cut(spec, "."); ok {
			nested[outer] = append(nested[outer], inner)
			continue
		}
		name, rule, _ := strings.Cut(spec, ":")
		rule, fallback, _ := strings.Cut(rule, "=")
		if strings.HasPrefix(rule, "model") { // this caller has no list
			rule = ""
		}
		raw, present := given[name]
		if !present && fallback != "" {
			raw, present = []byte(`"`+fallback+`"`), true
		}
		delete(given, name)
		switch value, ok := referenceValue(strings.TrimSuffix(rule, "!"), decode(raw)); {
		case !present && strings.HasSuffix(rule, "!"), present && !ok:
			return nil
		case !present && rule == "agent":
			out[name] = "shop"
		case present && rule != "drop":
			out[name] = value
		}
	}
	for name, specs := range nested {
		inner := reference(specs, given[name])
		if inner == nil {
			return nil
		}
		if len(inner) > 0 || given[name] != nil {
			out[name] = inner
		}
		delete(given, name)
	}
	return map[bool]map[string]any{true: out}[len(given) == 0]
}

var anyPrefix = regexp.MustCompile(`mgu[0-9a-f]{32}`)

var ownSession = regexp.MustCompile(`^agent:shop:[\s\v\x{85}\p{Z}\x{feff}]*((?s:.*))$`)

func referenceValue(rule string, value any) (any, bool) {
	if rule, isList := strings.CutSuffix(rule, "[]"); isList {
		items, ok := value.([]any)
		for i := 0; i < len(items) && ok; i++ {
			items[i], ok = referenceValue(rule, items[i])
		}
		return items, ok
	}
	text, _ := value.(string)
	switch {
	case rule == "" || rule == "drop":
		return value, true
	case rule == "search":
		_, isText := value.(string)
		return value, isText
	case rule == "label":
		_, isText := value.(string)
		return value, (isText || value == nil) && !anyPrefix.MatchString(strings.ToLower(text))
	case rule == "path":
		_, isText := value.(string)
		return value, isText
	case strings.HasPrefix(rule, "one-of("):
		among := strings.Split(strings.Trim(rule[len("one-of"):], "()"), ",")
		return value, value == nil && slices.Contains(among, "null") || text != "null" && slices.Contains(among, text)
	case rule == "false":
		return value, value == false
	case rule == "agent":
		return value, text == "shop"
	case rule == "known-run" && heard(text):
		return value, true
	case strings.HasSuffix(rule, "run"):
		return prefix + text, text != ""
	case !strings.HasPrefix(text, "agent:shop:"):
		text = "agent:shop:" + text
	}
	m := ownSession.FindStringSubmatch(text)
	return text, !anyPrefix.MatchString(strings.ToLower(text)) && m != nil && m[1] != "" && m[1][0] != ':' && !strings.HasPrefix(strings.ToLower(m[1]), "agent:")
}

func decode(text []byte) (value any) {
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	_ = decoder.Decode(&value) // absent is nil
	return value
}

func agreesWithReference(t interface{ Fatalf(string, ...any) }, row []string, params []byte) {
	want := reference(strings.Fields(row[1]+" "+row[2]), params)
	checked, refused := shop().Request(targets.Lookup([]byte(row[0])), params, heard)
	out := checked.Params
	if (refused == nil) != (want != nil) || want != nil && !reflect.DeepEqual(decode(out.Value()), any(want)) {
		t.Fatalf("%s %s: got %s, %v; want %v", row[0], params, out.Value(), refused, want)
	}
}

func TestParamsAgreeWithTheReference(t *testing.T) {
	seeded(t)
	values := []string{
		`"shop"`,
		`"sh\u006fp"`,
		`"main"`,
		`"chosen"`,
		`"agent\u003ashop:main"`,
		`""`,
		`null`,
		`false`,
		`true`,
		`7`,
		`[]`,
		`{}`,
		`{"agentId":"shop"}`,
		`{"agentId":"main"}`,
		`{"key":"main"}`,
	}
	for _, key := range slices.Sorted(maps.Keys(sessionKeys())) {
		values = append(values, string(rawjson.String(key)), `["agent:shop:main",`+string(rawjson.String(key))+`]`, `"agent:shop:main"`)
	}
	rows := tableRows()
	rapid.Check(t, func(t *rapid.T) {
		row := rapid.SampledFrom(rows).Draw(t, "row")
		var members []string
		for _, name := range regexp.MustCompile(`(?:^| )(\w+)`).FindAllStringSubmatch(row[1]+" "+row[2], 6) {
			spellings := []string{
				name[1],
				name[1],
				name[1],
				fmt.Sprintf(`\u%04x%s`, name[1][0], name[1][1:]),
				strings.ToUpper(name[1]),
			}
			for range rapid.SampledFrom([]int{0, 0, 0, 1, 1, 1, 2}).Draw(t, "times") {
				members = append(members,
					`"`+rapid.SampledFrom(spellings).Draw(t, "name")+`":`+rapid.SampledFrom(values).Draw(t, "value"))
			}
		}
		agreesWithReference(t, row, []byte("{"+strings.Join(rapid.Permutation(members).Draw(t, "order"), ",")+"}"))
	})
}

func FuzzParams(f *testing.F) {
	rows := tableRows()
	for i := range rows {
		for _, params := range []string{`{"sessionKey":"agent:shop:main","idempotencyKey":"1"}`, `{"key":"agent:shop:a","runId":"chosen"}`, `{"keys":["agent:shop:a"]}`, `{"scope":{"agentId":"shop"}}`} {
			f.Add(uint8(i), []byte(params))
		}
	}
	f.Fuzz(func(t *testing.T, row uint8, params []byte) {
		// The envelope's scan has stopped the first two. encoding/json would lose a lone surrogate.
		if json.Valid(params) && utf8.Valid(params) && len(params) < 1000 &&
			!bytes.Contains(bytes.ToLower(params), []byte(`\ud`)) {
			agreesWithReference(t, rows[int(row)%len(rows)], params)
		}
	})
}

func TestARunsMessageIsTheOneThatTheGatewayTakes(t *testing.T) {
	for params, want := range map[string]string{`{"task":"t","message":"m"}`: `"t"`, `{"task":" ","message":"m"}`: `"m"`} {
		checked, refused := alice().Request(targets.Lookup([]byte("sessions.create")), rawjson.Value(params), heard)
		if refused != nil {
			t.Fatal(refused)
		}
		if turn := checked.Turn(); !turn.Runs || string(turn.Message) != want {
			t.Errorf("%s: got %+v", params, turn)
		}
	}
}
