package confine

import (
	"strings"
	"testing"

	"methodgate/internal/confine/targets"
	"methodgate/internal/rawjson"
)

const (
	foreignRow = `{"key":"agent:shop:k","parentSessionKey":"agent:main:a","parentSessionId":"p","spawnedBy":"agent:main:a","controlOwnerSessionKey":"main",` +
		`"forkSource":{"sessionKey":"agent:main:a"},"childSessions":["agent:main:b","agent:shop:b"],"ancestorSessions":[{}]}`
	cleanRow = `{"key":"agent:shop:k","childSessions":["agent:shop:b"]}`
	ownRow   = `{"key":"agent:shop:o","parentSessionKey":"agent:shop:a","parentSessionId":"p","spawnedBy":null,"forkSource":{"sessionKey":"agent:shop:a"}}`
)

func TestAnswers(t *testing.T) {
	for _, c := range []struct{ method, payload, want string }{
		{"sessions.list", `{"sessions":[` + foreignRow + `,` + ownRow + `]}`, `{"sessions":[` + cleanRow + `,` + ownRow + `]}`},
		{"sessions.subscribe", `{"list":{"sessions":[` + foreignRow + `]}}`, `{"list":{"sessions":[` + cleanRow + `]}}`},
		{"sessions.describe", `{"session":{"key":"agent:shop:k","spawnedBy":"agent:main:a"}}`, `{"session":{"key":"agent:shop:k"}}`},
		{"sessions.resolve", `{"candidates":[{"key":"agent:main:a"}]}`, ``},
		{"sessions.describe", `{"session":null}`, `{"session":null}`},
		{"sessions.list", `{"sessions":{"a":` + foreignRow + `}}`, ``},
		{"sessions.list", `[` + foreignRow + `]`, ``},
		{"agents.list", `{"defaultId":"main","agents":[{"id":"main"},{"id":"shop"}]}`, `{"defaultId":"shop","agents":[{"id":"shop"}],"selectionRequired":false}`},
		{"agents.list", `{"agents":{"main":{}}}`, ``},
	} {
		if got, _ := shop().Answer(Call{Method: targets.Lookup([]byte(c.method))}, rawjson.Value(c.payload)); string(got) != c.want {
			t.Errorf("%s: got %s", c.method, got)
		}
	}
}

func TestEvents(t *testing.T) {
	const own = `{"sessionKey":"agent:shop:a",`
	for _, c := range []struct{ name, payload, want string }{
		{"tick", `{"ts":1}`, `{"ts":1}`},
		{"sessions.changed", own + `"session":` + foreignRow + `,` + foreignRow[1:], own + `"session":` + cleanRow + `,` + cleanRow[1:]},
		{"chat", `{"sessionKey":"agent:shopx:a"}`, ``},
		{"chat", own + `"sessionKey":"agent:main:a"}`, ``},
		{"chat", `{}`, ``},
		{"presence", own + `"a":1}`, ``},
		{"unheard.of", own + `"a":1}`, ``},
	} {
		if got, ok := shop().Event([]byte(c.name), rawjson.Value(c.payload)); string(got) != c.want || ok != (c.want != "") {
			t.Errorf("%s %s: got %s", c.name, c.payload, got)
		}
	}
	if got := shop().Unprefix([]byte(strings.ReplaceAll(`["$a","x:$b$"]`, "$", prefix))); string(got) != `["a","x:b"]` {
		t.Errorf("got %s", got)
	}
}
