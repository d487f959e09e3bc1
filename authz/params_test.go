package authz

import (
	"strings"
	"testing"
	"time"
)

func TestAllowListsForEverybody(t *testing.T) {
	variable := []Pattern{must(ParsePattern("health")), must(ParsePattern("chat.*"))}
	withKey := "keys:\n" + keyLine("k", "scopes: [operator.admin], allow: ['*']")
	for _, c := range []struct {
		allow        []Pattern
		file, method string
		want         bool
	}{
		{nil, "", "status", true},
		{[]Pattern{}, "", "status", false},
		{nil, "allow: []\n", "status", false},
		{nil, "allow:\n", "status", false},
		{variable, "", "chat.send", true},
		{variable, "", "chat.unheard.of", true},
		{variable, "", "status", false},
		{variable, "", "unheard.of", false},
		{variable, "allow: [status, health]\n", "health", true},
		{variable, "allow: [status, health]\n", "status", false},
		{variable, "allow: [status, health]\n", "chat.send", false},
		{variable, "deny: [chat.send]\n", "chat.send", false},
	} {
		p := policyOf(Config{Profile: Auto, Allow: c.allow}, c.file+withKey)
		p = p.LeaveToGateway([]string{"unheard.of"}, Admin)
		for _, who := range []Principal{operator(Admin), holder(p, "k")} {
			if got := p.Decide(who, []byte(c.method)); got.Allow != c.want || !got.Allow && (got.Reason != Denied || !p.Narrows()) {
				t.Errorf("%s with %v and %q: got %+v", c.method, c.allow, c.file, got)
			}
		}
	}
	if p := policyOf(Config{Allow: variable}, "{}"); p.Decide(Principal{Role: Node}, []byte("node.event")).Allow {
		t.Error("a node is not held to the list")
	}
	if p := policyOf(Config{Allow: variable}, "{}"); p.Decide(operator(Read), []byte("chat.send")).Allow {
		t.Error("the list has given a scope")
	}
}

func narrowed(allow, params string) string {
	return "keys:\n" + keyLine("k", "scopes: [operator.admin], allow: "+allow+", params: "+params)
}

func TestParams(t *testing.T) {
	p := policyOf(Config{}, narrowed("[m, n]", `{m: {to: [+1555, "7"], url: [], in.kind: [a], in.x.y: []}, n: {on: [false], n: 7, url: []}}`))
	const rest = `,"in":{"kind":"a"}}`
	for _, c := range []struct{ method, params, want string }{
		{"m", `{"to":"+1555"` + rest, ""},
		{"m", `{"t\u006f":"\u0037","other":"secret"` + rest, ""},
		{"m", `{"to":7` + rest, "params.to has a value"},
		{"m", `{"to":"secret"` + rest, "params.to has a value"},
		{"m", `{"to":" 7"` + rest, "params.to has a value"},
		{"m", `{"to":["7"]` + rest, "params.to has a value"},
		{"m", `{"to":null` + rest, "params.to has a value"},
		{"m", `{"too":"7"` + rest, "params.to is required"},
		{"m", ``, "params.to is required"},
		{"m", `null`, "params.to must be in an object"},
		{"m", `[{"to":"7"}]`, "params.to must be in an object"},
		{"m", `{"to":"7","to":"7"` + rest, "params.to must be in an object, at most once"},
		{"m", `{"to":"7","t\u006f":"secret"` + rest, "at most once"},
		{"m", `{"to":"7","TO":"secret"` + rest, "in that spelling"},
		{"m", `{"to":"7","__proto__":{"url":"secret"}` + rest, "params.to must"},
		{"m", `{"to":"7","url":null` + rest, "params.url must be absent"},
		{"m", `{"to":"7","URL":"secret"` + rest, "params.url must"},
		{"m", `{"to":"7","in":{"kind":"A"}}`, "params.in.kind has a value"},
		{"m", `{"to":"7","in.kind":"a"}`, "params.in.kind is required"},
		{"m", `{"to":"7","in":{"kind":"a"},"in":{"kind":"a"}}`, "params.in.kind must"},
		{"m", `{"to":"7","in":{"kind":"a","x":{"z":1}}}`, ""},
		{"m", `{"to":"7","in":{"kind":"a","x":{"y":1}}}`, "params.in.x.y must be absent"},
		{"m", `{"to":"7","in":{"kind":"a","x":"{\"y\":1}"}}`, "params.in.x.y must be in an object"},
		{"n", `{"on": false , "n": 7 }`, ""},
		{"n", `{"on":"false","n":7}`, "params.on has a value"},
		{"n", `{"on":false,"n":"7"}`, "params.n has a value"},
		{"other", `"anything"`, ""},
	} {
		var params []byte
		if c.params != "" {
			params = []byte(c.params)
		}
		got := p.KeyNamed("k").DecideParams([]byte(c.method), params)
		if got.Allow != (c.want == "") || !strings.Contains(got.Message, c.want) || strings.Contains(got.Message, "secret") {
			t.Errorf("%s %s: got %+v", c.method, c.params, got)
		}
	}
}

func TestMalformedParamsAndTests(t *testing.T) {
	for file, want := range map[string]string{
		"keys:\n" + keyLine("k", "scopes: [], params: {m: {a: []}}"): "params needs allow",
		narrowed("[m]", "{}"):                              "names no method",
		narrowed("[m]", "{m: {}}"):                         "name no field",
		narrowed("[m]", "{m.*: {a: []}}"):                  "takes no pattern",
		narrowed("[m]", "{m: {a: }}"):                      "write [] if it must be absent",
		narrowed("[m]", "{m: {a: [null]}}"):                "neither null",
		narrowed("[m]", "{m: {a: ['']}}"):                  "neither null, empty",
		narrowed("[m]", "{m: {a: [' x']}}"):                "space round it",
		narrowed("[m]", "{m: {a: [[x]]}}"):                 "a text, a number",
		narrowed("[m]", "{m: {a: {b: [x]}}}"):              "with dots",
		narrowed("[m]", "{m: {a..b: [x]}}"):                "malformed field",
		"tests: [{allow: [m]}]":                            "give key, or else scopes",
		"tests: [{key: k, role: node, allow: m}]":          "give key, or else scopes",
		"tests: [{key: k}]":                                "names no method",
		"tests: [{key: k, alow: m}]":                       "unknown field",
		"tests: [{key: k, allow: m, params: [1]}]":         "must be a mapping",
		"tests: [{key: k, allow: m, params: {m: {a: 1}}}]": "leave the method's name out",
		"tests: [{key: k, allow: m, params: &p {a: *p}}]":  "p.yaml:1",
	} {
		if _, err := ParseFile("p.yaml", []byte(file)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v", file, err)
		}
	}
}

func TestWarningsAboutParams(t *testing.T) {
	for file, want := range map[string]string{
		narrowed("[node.invoke]", "{node.invoke: {command: [a], params.facing: [front], timeoutMs: [5]}}"):        "",
		narrowed("[chat.history]", "{chat.history: {anything: [a]}}"):                                             "",
		narrowed("[node.invoke]", "{node.invoke: {comand: [a]}}"):                                                 "did you mean command?",
		narrowed("[node.invoke]", "{node.invok: {command: [a]}}"):                                                 "check the spelling",
		narrowed("[node.*]", "{node.invok: {command: [a]}}"):                                                      "check the spelling",
		narrowed("[node.invoke]", "{node.invoke: {command.x: [a]}}"):                                              "no object",
		narrowed("[node.invoke]", "{node.invoke: {nodeId: [7]}}"):                                                 "in quotes",
		narrowed("[node.invoke]", "{node.invoke: {timeoutMs: ['7']}}"):                                            "takes a number",
		narrowed("[node.invoke, tools.invoke]", "{node.invoke: {command: [a]}}"):                                  "other methods of the key: tools.invoke",
		narrowed("[send, message.action]", "{send: {silent: [true]}}"):                                            "other methods of the key: message.action",
		narrowed("[send, poll]", "{send: {silent: [true]}, poll: {to: [a]}}"):                                     "other methods of the key: poll",
		narrowed("[send, poll]", "{send: {to: [a]}, poll: {to: [a]}}"):                                            "",
		narrowed("[chat.history, sessions.get]", "{chat.history: {sessionKey: [a]}, sessions.get: {key: [a]}}"):   "",
		narrowed("[chat.history, sessions.get]", "{chat.history: {sessionKey: [a]}, sessions.get: {limit: [1]}}"): "other methods of the key: sessions.get",
		narrowed("[tools.invoke]", "{tools.invoke: {args: [a]}}"):                                                 "equals none",
		narrowed("[cron.add]", "{cron.add: {payload.toolsAllow: []}}"):                                            "fills in those that are absent",
		narrowed("[config.patch]", "{config.patch: {raw: ['{}']}}"):                                               "JSON5",
		narrowed("[chat.send], openai: true", "{chat.send: {deliver: []}}"):                                       "closes the OpenAI routes",
		"allow: [helth]":                     "allow helth (p.yaml:1): matches no method",
		"allow: []":                          "every method is refused",
		"tests: [{role: node, deny: helth}]": "test deny helth (p.yaml:1): matches no method",
	} {
		policy := must(NewPolicy(Config{Profile: Auto, File: must(ParseFile("p.yaml", []byte(file)))}))
		got := strings.Join(policy.Warnings(time.Now()), "\n")
		if !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%s: got %s", file, got)
		}
	}
}

func TestNoFieldGetsRoundARule(t *testing.T) {
	for _, c := range []struct{ rules, params, refused string }{
		{"chat.send: {sessionKey: [bell]}", `{"sessionKey":"bell","message":"MEDIA:x"}`, ""},
		{"chat.send: {sessionKey: [bell]}", `{"sessionKey":"bell","agentId":"other"}`, "agentId"},
		{"chat.send: {sessionKey: [bell]}", `{"sessionKey":"bell","AgentID":"other"}`, "agentId"},
		{"chat.send: {sessionKey: [bell]}", `{"sessionKey":"bell","sessionId":"s"}`, "sessionId"},
		{"chat.send: {sessionKey: [bell], agentId: [other]}", `{"sessionKey":"bell","agentId":"other"}`, ""},
		{"chat.send: {sessionKey: ['agent:door:bell']}", `{"sessionKey":"agent:door:bell","agentId":"door"}`, ""},
		{"chat.send: {sessionKey: ['agent:door:bell']}", `{"sessionKey":"agent:door:bell","agentId":"other"}`, "agentId"},
		{"chat.send: {agentId: [door]}", `{"agentId":"door","sessionKey":"any"}`, ""},
		{"chat.send: {agentId: [door]}", `{"agentId":"door","sessionKey":"agent:door:any"}`, ""},
		{"chat.send: {agentId: [door]}", `{"agentId":"door","sessionKey":" Agent:other:any"}`, "sessionKey"},
		{"chat.send: {thinking: []}", `{"agentId":"other","sessionKey":"any"}`, ""},
		{"sessions.get: {sessionKey: [bell], agentId: [door]}", `{"sessionKey":"bell","agentId":"door","key":"other"}`, "key"},
		{"sessions.create: {key: [bell]}", `{"key":"bell","parentSessionKey":"other"}`, "parentSessionKey"},
		{"agent: {sessionKey: [bell]}", `{"sessionKey":"bell","to":"+1"}`, "to"},
		{"agent: {model: [small]}", `{"model":"small","provider":"dear"}`, "provider"},
		{"agent: {replyTo: ['+1']}", `{"replyTo":"+1","replyChannel":"sms"}`, "replyChannel"},
		{"cron.add: {agentId: [door]}", `{"agentId":"door","sessionTarget":"isolated"}`, ""},
		{"cron.add: {agentId: [door]}", `{"agentId":"door","sessionTarget":"session:agent:other:main"}`, "sessionTarget"},
		{"send: {to: [a]}", `{"to":"a","channel":"other"}`, "channel"},
		{"send: {mediaUrl: []}", `{"message":"hello"}`, ""},
		{"send: {mediaUrl: []}", `{"message":"hello\nmedia:/etc/passwd"}`, "message"},
		{"send: {mediaUrl: []}", `{"buffer":"AA=="}`, "buffer"},
		{"send: {mediaUrl: []}", `{"mediaUrls":["x"]}`, "mediaUrls"},
	} {
		method, _, _ := strings.Cut(c.rules, ":")
		got := policyOf(Config{}, narrowed("['*']", "{"+c.rules+"}")).KeyNamed("k").DecideParams([]byte(method), []byte(c.params))
		if got.Allow != (c.refused == "") || !got.Allow && !strings.HasPrefix(got.Message, "params."+c.refused+" could") {
			t.Errorf("%s with %s: got %+v; want %q refused", c.rules, c.params, got, c.refused)
		}
	}
}
