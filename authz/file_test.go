package authz

import (
	"encoding/binary"
	"fmt"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"methodgate/internal/usage/quota"
)

func format1() string { return string(must(os.ReadFile("testdata/format1.yaml"))) }

func TestFormat1(t *testing.T) {
	p := policyOf(Config{}, format1())
	k, lastMoment := p.Key(HashKey("secret")), time.Date(2027, 6, 30, 23, 59, 59, 0, time.UTC)
	if k.Name != "status-bot" || k.Role != Operator || k.Scopes != Read || k.Rate != (quota.Rate{Requests: 20, Per: time.Second}) ||
		k.Expired(lastMoment) || !k.Expired(lastMoment.Add(time.Second)) || !k.Receives([]byte("cron")) || k.Receives([]byte("chat")) {
		t.Errorf("the key reads as %+v", k)
	}
	may := slices.DeleteFunc(p.Methods(), func(m string) bool { return !p.Decide(Principal{k.Role, k.Scopes, k}, []byte(m)).Allow })
	if !slices.Equal(may, []string{"cron.list", "cron.status", "health", "status"}) {
		t.Errorf("the key may call %v", may)
	}
	for method, want := range map[string]Reason{"acme.report": Allowed, "acme.jobs.run": MissingScope, "terminal.open": Denied, "update.run": Denied} {
		if d := p.Decide(operator(Read), []byte(method)); d.Reason != want {
			t.Errorf("%s: %+v", method, d)
		}
	}
}

func inUTF16(order binary.AppendByteOrder, text string) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	text := format1()
	crlf, want := strings.ReplaceAll(text, "\n", "\r\n"), must(ParseFile("p", []byte(text)))
	for name, saved := range map[string]string{
		"BOM":              "\ufeff" + text,
		"CRLF":             crlf,
		"CR":               strings.ReplaceAll(text, "\n", "\r"),
		"UTF-16LE":         inUTF16(binary.LittleEndian, "\ufeff"+crlf),
		"UTF-16BE":         inUTF16(binary.BigEndian, "\ufeff"+text),
		"trailing blanks":  strings.ReplaceAll(text, "\n", " \t\n"),
		"no-break spaces":  strings.ReplaceAll(text, " ", "\u00a0"),
		"spaces in quotes": strings.ReplaceAll(text, "update.run", `" update.run "`),
		"no last newline":  strings.TrimSpace(text),
		"Latin-1 comment":  text + "# caf\xe9\n",
		"end of document":  text + "---\n",
	} {
		if got, err := ParseFile("p", []byte(saved)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: reads differently; error %v", name, err)
		}
	}
	asJSON := policyOf(Config{}, "{\n\t\"methods\": {\"acme\\/x\": \"operator.read\"},\n\t\"deny\": [\n\t\t\"\\u0073tatus\"\n\t]\n}")
	if !asJSON.Decide(operator(Read), []byte("acme/x")).Allow || asJSON.Decide(operator(Admin), []byte("status")).Allow {
		t.Error("JSON reads differently")
	}
}

func TestFileErrors(t *testing.T) {
	const secret = "mg_2AxDaS9AbFWiUATCmNsS8L_bxAAhmb4wU6tTX3wyP6A"
	key := func(rest string) string { return "keys:\n" + keyLine("a", rest) }
	for text, want := range map[string]string{
		"":                                       "p:1: the file is empty",
		"# nothing\n":                            "p:1: the file is empty",
		"[]":                                     "p:1: the file must be a mapping",
		"deny: []\ndenny: []":                    `p:2: unknown field "denny": use`,
		"deny: []\ndeny: [a]":                    `p:2: "deny" is already set on line 1`,
		"deny: {a: b}":                           "p:1: deny must be a list",
		"deny:\n- a\n- '*.run'":                  "p:3: malformed pattern",
		"deny: [a b]":                            "p:1: malformed pattern",
		"deny: [a**]":                            "p:1: malformed pattern",
		"deny:\n-\n":                             "p:2: malformed pattern",
		"deny: [!a b]":                           "p:1: expected one plain value",
		"deny: [[a]]":                            "p:1: expected one plain value",
		"deny:\n- *\n":                           "quote a pattern",
		"deny: [a]\n---\ndeny: [b]":              "p:2: a second document",
		"methods:\n\ta: operator.read":           "p:2: this line is indented with a tab",
		"deny:\n  - a\n \t- b":                   "p:3: this line is indented with a tab",
		"deny: [\n\ta,\n\t*]":                    "quote a pattern",
		inUTF16(binary.LittleEndian, "deny: []"): "UTF-16 with no byte order mark",
		key("users: [" + strings.Repeat("{},", 50_001) + "]"): "too many rules of users: a policy holds at most 50000",
		"methods:\n  a: operator.raed":                        `p:2: unknown scope "operator.raed": use one of`,
		"methods:\n  a:":                                      "p:2: unknown scope",
		"\xff\xfed\x00e":                                      "UTF-16",
		key("role: operator"):                                 "p:2: an operator's key needs scopes",
		key("scopes: [], expires: 2027-03-04 12:00:00"):       "has no time zone",
		key("scopes: [], expires: 03/04/2027"):                "malformed expiry",
		key(`scopes: [], note: "a\e[2Jb"`):                    "unfit note",
		"{\n\"deny\": [\"a\"] // why\n}":                      "p:2: neither JSON nor YAML has comments",
		"keys: [" + strings.Repeat("{},", 10_001) + "]":       "at most 10000, and this one has 10001",
		key("role: admin"):                                    "unknown role",
		key("scopes: [], rate: 0/s"):                          "malformed rate",
		key("scopes: [], rate: 5"):                            "malformed rate",
		key("scopes: [], expires: 2027-02-30"):                "malformed expiry",
		key("scopes: [], expires: "):                          "malformed expiry",
		key("scopes: [], alow: []"):                           `unknown field "alow"`,
		key("scopes: [" + secret + "]"):                       "unknown scope",
		key("scopes: [], " + secret + ": x"):                  "unknown field",
		"keys: [{name: a, scopes: []}]":                       "needs a name and a hash",
		"keys: [{hash: " + secret + "}]":                      "malformed hash",
		"keys: [{name: " + secret + "}]":                      "unfit key name",
		"keys: [{name: \"a\\nb\"}]":                           "unfit key name",
		"keys: [*" + secret + "]":                             "unknown anchor",
		"keys:\n" + keyLine("''", "role: node"):               "unfit key name",

		key("role: node") + keyLine("a", "role: node"):                                   "p:3: two keys are named",
		key("role: node") + strings.Replace(keyLine("a", "role: node"), " a,", " b,", 1): `p:3: this key has the hash of "a"`,
		"keys: [{hash: '" + HashKey("").String() + "'}]":                                 "empty key",
	} {
		if _, err := ParseFile("p", []byte(text)); err == nil || !strings.Contains(err.Error(), want) ||
			strings.Contains(err.Error(), secret) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestWarnings(t *testing.T) {
	p := policyOf(Config{Profile: OpenClaw2026_9, MaxScopes: Read}, `
methods: {config.set: operator.read, acme.jobs.*: operator.read, cron.*: operator.read, exec.approvals.*: operator.read, status: operator.admin}
deny: [terminal.*, termnal.*, acme.*, acme.jobs.x, update.rnu]
keys:
`+keyLine("old", "scopes: [operator.write], expires: 2020-01-01, allow: [helth, chat.send, health]"))
	got := p.Warnings(time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC))
	want := []string{
		"termnal.* .*matches no", "update.rnu .*matches no", "terminal.* .*sessions.catalog.startTerminal",
		"config.set .*lowers an admin-only", "cron.* .*does not apply", "exec.approvals.* .*matches nothing",
		"old .*expired", "old .*ceiling", "helth .*matches no", "chat.send .*refused",
	}
	if !slices.EqualFunc(got, want, func(line, pattern string) bool { return regexp.MustCompile(pattern).MatchString(line) }) {
		t.Errorf("got:\n%s", strings.Join(got, "\n"))
	}
}

func FuzzParseFile(f *testing.F) {
	f.Add([]byte(format1()))
	f.Add([]byte(inUTF16(binary.BigEndian, format1())))
	f.Add([]byte(`{"methods": {"*": "operator.read", "exec.*": "operator.read"}, "deny": &a [x], "keys": [{"allow": *a}]}`))
	located := regexp.MustCompile(`^p:[1-9]\d*: .`)
	f.Fuzz(func(t *testing.T, data []byte) {
		file, err := ParseFile("p", data)
		if err != nil {
			if !located.MatchString(err.Error()) {
				t.Fatalf("an error with no place: %v", err)
			}
			return
		}
		p := must(NewPolicy(Config{File: file}))
		p.Warnings(time.Unix(0, 0))
		const guarded = "exec.approvals.\x00" // which no file can name exactly
		if d := p.Decide(operator(^Admin), []byte(guarded)); d.Allow {
			t.Fatalf("a pattern lowered %q: %+v", guarded, d)
		}
	})
}

func TestRetain(t *testing.T) {
	hash := HashKey("k").String()
	policy := policyOf(Config{}, "deny: [health]\nkeys: [{name: other, role: node, hash: "+HashKey("other").String()+
		"}, {name: k, role: node, hash: "+hash+"}]")
	wide := func(text, format string) (out string) {
		for _, r := range text {
			out += fmt.Sprintf(format, string(r))
		}
		return out
	}
	for text, want := range map[string]bool{
		"keys:\n - hash: " + hash + " # a typo: [":                true,
		"{name: 'a #1', hash: " + strings.ToUpper(hash):           true,
		`{"name":"a\" //","deny":["a/*"],"hash":"` + hash + `"`:   true,
		"{name: it's#1, deny: [a/*], hash: " + hash:               true,
		"# old\rhash: " + hash:                                    true,
		"/* old */ " + hash:                                       true,
		inUTF16(binary.BigEndian, "\ufeffhash: "+hash+"\n") + "x": true,
		"deny: []\n" + wide(hash, "%s\x00"):                       true,
		wide(hash, "%s\x00\x00\x00"):                              true,
		wide(hash, "\x00\x00\x00%s"):                              true,

		"":                               false,
		"#hash: " + hash:                 false,
		"keys: [#{hash: '" + hash + "'}": false,
		`name: "it # hash: ` + hash:      false,
		"name: it's # '" + hash + "'":    false,
		`// "hash": "` + hash + `"`:      false,
		"/*\n\"" + hash + "\"\n*/":       false,
		hash[:len(hash)-1]:               false,
		hash + "0":                       false,
		inUTF16(binary.LittleEndian, "\ufeff# 上 "+hash): false,
	} {
		kept, gone := policy.Retain([]byte(text))
		k := kept.Key(HashKey("k"))
		if (k != nil) != want || want && k.Index != 0 || gone[0].Name != "other" ||
			kept.Decide(operator(Admin), []byte("health")).Allow {
			t.Errorf("%q: kept %v", text, k)
		}
	}
	if policy.Key(HashKey("k")).Index != 1 {
		t.Error("the first policy was changed")
	}
}

func TestAliasesCannotMakeAFileHuge(t *testing.T) {
	file := "deny: &all [" + strings.Repeat("a, ", 4000) + "]\nkeys:\n"
	for i := range 300 {
		file += keyLine(fmt.Sprint("k", i), "role: node, deny: *all")
	}
	if _, err := ParseFile("p", []byte(file)); !strings.Contains(fmt.Sprint(err), "too many values") {
		t.Errorf("got %v", err)
	}
}

func TestValuesAsToolsWriteThem(t *testing.T) {
	key := func(rest string) *Key { return policyOf(Config{}, "keys:\n"+keyLine("a", rest)).Key(HashKey("a")) }
	noon := time.Date(2027, 3, 4, 12, 0, 0, 0, time.UTC)
	for text, want := range map[string]time.Time{
		"2027-03-04 12:00:00+00:00":  noon,
		"2027-03-04T12:00:00+0000":   noon,
		"2027-03-04 14:00:00.000+02": noon,
		"2027-03-04 07:00:00 -0500":  noon,
		"2027-03-04t12:00z":          noon,
		"2027-03-04 12:00:00 UTC":    noon,
		"2027/03/04":                 noon.Add(12 * time.Hour),
	} {
		if got := key("role: node, expires: " + text).Expires; !got.Equal(want) {
			t.Errorf("%s reads as %s", text, got)
		}
	}
	for text, want := range map[string]quota.Rate{"1000/d": {Requests: 1000, Per: 24 * time.Hour}, "10/min": {Requests: 10, Per: time.Minute}, "100/hour": {Requests: 100, Per: time.Hour}} {
		if got := key("role: node, rate: " + text).Rate; got != want || key("role: node, rate: "+got.String()).Rate != want {
			t.Errorf("%s reads as %v", text, got)
		}
	}
	one := key("scopes: operator.read, allow: health")
	if allow, _, _, _ := one.Lists(); one.Scopes != Read || !slices.Equal(allow, []string{"health"}) {
		t.Errorf("single names read as %v and %v", one.Scopes, allow)
	}
}

func TestValuesAtTheirLimitsAreTaken(t *testing.T) {
	for _, file := range []string{
		"deny: [azAZ09." + strings.Repeat("x", maxPatternLen-7) + "]",
		"keys:\n" + keyLine(strings.Repeat("n", maxKeyNameLen), "scopes: [operator.read], rate: 1/s, note: "+strings.Repeat("n", maxNoteLen)),
	} {
		if _, err := ParseFile("p", []byte(file)); err != nil {
			t.Error(err)
		}
	}
	if _, err := ParseFile("p", []byte("keys: ["+strings.Repeat("{},", 10_000)+"]")); strings.Contains(fmt.Sprint(err), "at most") {
		t.Error(err)
	}
}

func TestMergeKeysAndTheSharedToken(t *testing.T) {
	key := func(name, fields string) string {
		return fmt.Sprintf("- {name: %s, hash: '%s', %s}\n", name, HashKey(name), fields)
	}
	const person = "scopes: [operator.write], agent: x, sessions: private"
	merged := policyOf(Config{}, "keys:\n"+key("a", "<<: &viewer {scopes: [operator.read], rate: 1/s}")+key("b", "<<: [{rate: 2/s}, *viewer], note: own"))
	if b := merged.KeyNamed("b"); b.Scopes != Read || b.Rate.Requests != 2 || merged.KeyNamed("a").Rate.Requests != 1 {
		t.Errorf("got %+v, want the first of each field", b)
	}
	for text, want := range map[string]string{
		"keys:\n- &a {<<: *a}":  "merges itself",
		"keys:\n- {<<: viewer}": "must be a mapping",
		"keys:\n" + key("a", "scopes: [operator.write], shared_token: true") + key("b", person):                          "can pass for any person",
		"keys:\n" + key("a", "role: node, shared_token: true") + key("b", "role: node, shared_token: true"):              "only one key",
		"keys:\n" + key("a", "role: node") + key("b", "role: node, previous: '"+Secret{Hash: HashKey("a")}.String()+"'"): "has the hash of",
	} {
		if _, err := ParseFile("p", []byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}
