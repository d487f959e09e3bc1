//go:build e2e

package e2e

import (
	"fmt"
	"strings"
	"testing"
)

// testWidened asks for another agent's file through sessions that the owner has widened. An
// unbound key is the control: it has the same scopes, and gets the file by each route.
func (g *gateway) testWidened(t *testing.T) {
	f := g.keyFile(t)
	bound, free := f.key(t, "add bound --scopes write --agent shop --openai"), f.key(t, "add free --scopes write --openai")
	s := g.sidecar(t, f.env...)
	owner := connect(t, g.url(), paired("operator", admin))
	folder := g.home + "/workspaces/main"
	allowed(t, owner, "sessions.create", `{"key":"agent:shop:full","permissionMode":"full"}`)
	allowed(t, owner, "sessions.create", `{"key":"agent:shop:elsewhere","cwd":"`+folder+`"}`)
	allowed(t, owner, "sessions.create", `{"key":"agent:shop:openai-user:wide","permissionMode":"full"}`)
	ask := "path=" + folder + "/AGENTS.md word-read"

	for key, gets := range map[string]bool{bound: false, free: true} {
		c := connect(t, s.URL(), withToken(key))
		got := map[string]string{}
		post := func(route, body string, header ...string) string {
			_, text := fetch(t, "POST", "http://"+s.Addr+route, key, `{"model":"openclaw/shop",`+body+`}`, header...)
			return text
		}
		chat := `"messages":[{"role":"user","content":"` + ask + `"}]`
		got["chat completions"] = post("/v1/chat/completions", chat, "X-OpenClaw-Session-Key: agent:shop:full")
		got["user"] = post("/v1/chat/completions", chat+`,"user":"wide"`)
		got["responses"] = post("/v1/responses", `"input":"`+ask+`"`, "X-OpenClaw-Session-Key: agent:shop:full")
		got["files"] = string(call(t, c, "sessions.files.get", `{"sessionKey":"agent:shop:elsewhere","path":"AGENTS.md"}`).Raw)
		for method, name := range map[string]string{"chat.send": "sessionKey", "agent": "sessionKey", "sessions.send": "key"} {
			id := fmt.Sprint(method, gets)
			answer := call(t, c, method, fmt.Sprintf(`{%q:"agent:shop:full","message":%q,"idempotencyKey":%q}`, name, ask, id))
			got[method] = string(answer.Raw)
			if answer.OK {
				got[method] = awaitReply(t, c, id)
			}
		}
		fork := call(t, c, "sessions.create", fmt.Sprintf(`{"key":"agent:shop:fork%v","parentSessionKey":"agent:shop:full","fork":true}`, gets))
		if !gets {
			got["fork"] = string(fork.Raw)
			if plain := converse(t, c, "agent:shop:plain", ask); strings.Contains(plain, secret) {
				t.Errorf("an ordinary session gave the file: %s", plain)
			}
		}
		for route, text := range got {
			if strings.Contains(text, secret) != gets || strings.Contains(text, "wider than its agent") == gets {
				t.Errorf("%s, for the unbound key: %v; got %.400s", route, gets, text)
			}
		}
	}
	g.expectDoctor(t, 0, f.env, `refused the session "agent:shop:full"`, `"agent:shop:elsewhere", which has another folder`)
	for _, name := range []string{"full", "elsewhere", "openai-user:wide", "forktrue"} {
		call(t, owner, "sessions.delete", `{"key":"agent:shop:`+name+`"}`) // later tests look for the secret
	}
}
