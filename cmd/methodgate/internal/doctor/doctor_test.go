package doctor

import (
	"fmt"
	"net"
	"net/url"
	"strings"
	"testing"

	"methodgate/authz"
	"methodgate/internal/rawjson"
	"methodgate/internal/upstream"
)

func TestWhatKeepsAnAgentIn(t *testing.T) {
	const config = `{"agents":{"entries":{"shop":{"modelPolicy":{"allow":["m"]},"skills":[],"tools":{"allow":["read"],"fs":{"workspaceOnly":true}}}}},"commands":{"ownerAllowFrom":["nobody"]},"session":{}}`
	const agents = `{"agents":[{"id":"main","workspace":"/w/shopping"},{"id":"shop","workspace":"/w/shop"}]}`
	for _, c := range []struct{ from, to, want string }{
		{"", "", "ok shop exists"},
		{`"ownerAllowFrom":["nobody"]`, `"allowFrom":{"*":[]}`, "ok shop exists"},
		{`["m"]`, `[]`, "warn its keys can run any model"},
		{`"id":"shop"`, `"id":"other"`, "fail the gateway has no agent shop"},
		{`["read"]`, `[]`, "fail it has every tool"},
		{`"read"`, `"read","Exec"`, `fail its tool "exec"`},
		{`"read"`, `"group:fs"`, `fail its tool "group:fs"`},
		{`"read"`, `"sessions_send"`, `warn its tool "sessions_send"`},
		{`true`, `false`, "fail its tools and replies can reach any file"},
		{`"nobody"`, `"nobody","cli"`, "fail slash commands"},
		{`"nobody"`, `"telegram:1"`, "fail slash commands"},
		{`"session":{}`, `"session":{"scope":"global"}`, "fail all agents share"},
		{`/w/shopping`, `/w/shop/main`, "fail the workspace"},
		{`"skills":[],`, ``, "warn it can use the skills"},
	} {
		e := &exam{
			release: "2026.9.6",
			config:  rawjson.Value(strings.Replace(config, c.from, c.to, 1)),
			agents:  rawjson.Value(strings.Replace(agents, c.from, c.to, 1)),
		}
		e.checkAgent(&authz.Key{Name: "k", Agent: "shop"})
		if len(e.findings) != 1 || !strings.HasPrefix(fmt.Sprint(e.findings[0].Status, " ", e.findings[0].Detail), c.want) {
			t.Errorf("with %s: %+v", c.to, e.findings)
		}
	}
}

func TestBindFromTheConfig(t *testing.T) {
	l, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	l.Close() // so that only the config tells
	for bind, want := range map[string]Status{"loopback": OK, "lan": Fail} {
		gateway, _ := upstream.New(&url.URL{Scheme: "ws", Host: l.Addr().String()}, nil, timeout)
		e := &exam{Setup: Setup{Gateway: gateway}, config: rawjson.Value(`{"gateway":{"bind":"` + bind + `"}}`)}
		if e.checkBind(); e.findings[0].Status != want {
			t.Errorf("%s: %+v", bind, e.findings)
		}
	}
}
