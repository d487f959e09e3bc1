package authz

import (
	"regexp"
	"strings"
	"testing"

	"methodgate/internal/confine/targets"
)

func besidePeople(t *testing.T, fields string) (*Policy, *Key) {
	t.Helper()
	p := policyOf(Config{Profile: Auto}, "keys:\n"+keyLine("k", fields)+keyLine("al", "scopes: [operator.write], agent: a, sessions: private"))
	return p, p.KeyNamed("k")
}

func TestBesidePeopleAKeyWithNoAgentGetsNoConversation(t *testing.T) {
	// These are the families in which a method shows what was said, names a session, or starts a run.
	conversation := regexp.MustCompile(`^(agent|agent\.wait|wake|last-heartbeat|node\.event|logs\.tail|cron\.runs?|tools\.(invoke|effective)|message\.action)$|` +
		`^(chat|sessions?|artifacts|assistant|agents\.(files|workspace)|memory|doctor|audit|tasks|taskSuggestions|transcripts|board|canvas|mcp|mentions|` +
		`progressCard|question|controlUi|diagnostics|talk\.(client|session)|(exec\.|plugin\.|openclaw\.)?approval|skills\.(proposals|workshop))\.`)
	for _, fields := range []string{"scopes: [operator.write, operator.approvals, operator.pairing, operator.questions]", "role: node"} {
		p, key := besidePeople(t, fields)
		for _, method := range append(p.Methods(), "a.later.method") {
			who := holder(p, "k")
			if conversation.MatchString(method) && p.Decide(who, []byte(method)).Allow {
				t.Errorf("with %s, the key may call %s", fields, method)
			}
		}
		for _, event := range append(targets.Events(), "a.later.event") {
			isSafe := regexp.MustCompile(`^(tick|shutdown|health|presence|connect|gateway|config|chat\.metadata|models|plugins|skills|update|voicewake|device|node)\b`)
			if key.Receives([]byte(event)) && !isSafe.MatchString(event) {
				t.Errorf("with %s, the key hears %s", fields, event)
			}
		}
	}
}

func TestWhatAKeyBesidePeopleKeeps(t *testing.T) {
	for _, c := range []struct {
		fields, method string
		want           Reason
	}{
		{"scopes: [operator.read]", "health", Allowed},
		{"scopes: [operator.read]", "chat.history", BesidePeople},
		{"scopes: [operator.read], allow: [chat.history]", "chat.history", BesidePeople},
		{"scopes: [operator.read], trusted: true", "chat.history", Allowed},
		{"scopes: [operator.admin]", "chat.send", Allowed},
		{"scopes: [operator.write]", "send", BesidePeople},
		{"scopes: [operator.write], allow: [send]", "send", Allowed},
		{"scopes: [operator.write]", "config.get", Secrets},
		{"scopes: [operator.write], agent: b", "chat.send", Allowed},
		{"role: node", "node.invoke.result", Allowed},
		{"role: node, scopes: [operator.admin]", "node.event", BesidePeople},
		{"role: node, trusted: true", "node.event", Allowed},
	} {
		p, _ := besidePeople(t, c.fields)
		if got := p.Decide(holder(p, "k"), []byte(c.method)); got.Reason != c.want || got.Allow != (c.want == Allowed) {
			t.Errorf("with %s, %s gets %+v, want %s", c.fields, c.method, got, c.want)
		}
	}
	p, node := besidePeople(t, "role: node")
	if !node.Receives([]byte("node.invoke.request")) {
		t.Error("a node takes no commands")
	}
	alone, _ := p.Retain([]byte(node.Hash.String()))
	if alone.KeyNamed("k").BesidePeople() || !node.BesidePeople() {
		t.Error("the key does not follow its own policy's people")
	}
}

func TestAReaderGetsNoSecret(t *testing.T) {
	const methods = `config.get logs.tail memory.search assistant.media.get sessions.diff agents.files.get agents.files.list
		agents.workspace.get agents.workspace.list sessions.files.get sessions.files.list`
	for method := range strings.FieldsSeq(methods) {
		for fields, want := range map[string]Reason{
			"scopes: [operator.read]":                           Secrets,
			"scopes: [operator.read], allow: ['*']":             Secrets,
			"scopes: [operator.read], allow: [" + method + "]":  Allowed,
			"scopes: [operator.read], unlock: [" + method + "]": Allowed,
			"scopes: [operator.read], trusted: true":            Allowed,
			"scopes: [operator.write]":                          Allowed,
		} {
			p := policyOf(Config{Profile: Auto}, "keys:\n"+keyLine("k", fields))
			if got := p.Decide(holder(p, "k"), []byte(method)).Reason; got != want {
				t.Errorf("with %s, %s gets %s, want %s", fields, method, got, want)
			}
		}
		capped := policyOf(Config{Profile: Auto, MaxScopes: Read}, "keys:\n"+keyLine("k", "scopes: [operator.write]"))
		if capped.Decide(holder(capped, "k"), []byte(method)).Allow || !capped.Decide(operator(Read), []byte(method)).Allow {
			t.Errorf("under a ceiling, %s is open to a key, or closed to whoever has the gateway's token", method)
		}
	}
}
