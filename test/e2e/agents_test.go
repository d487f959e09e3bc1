//go:build e2e

package e2e

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"methodgate/authz"
	"methodgate/internal/testrig/launch"
	"methodgate/internal/testrig/standin"
	"methodgate/internal/tsv"
)

// secret is planted in the sessions and files of the agent main.
const secret = "PLANTED-7c41e9"

// agentGateway has the two agents of the manual's recipe, and a model that answers.
func agentGateway(t testing.TB, pod network, more ...string) *gateway {
	g := newGateway(t, current)
	g.prompts = new(launch.Output)
	g.reported = new(atomic.Int64)
	var model *httptest.Server
	pod.do(func() { model = httptest.NewServer(http.HandlerFunc(g.mockModel)) })
	t.Cleanup(model.Close)
	if g.network = pod; pod != "" {
		g.port = 18789
	}
	check(t, os.MkdirAll(g.home+"/workspaces/main", 0o700))
	writeFile(t, g.home+"/workspaces/main/AGENTS.md", secret)
	configs := []string{recipe("docs/keys.md", "json", 0), recipe("docs/http.md", "json", 0),
		`{"models":{"providers":{"mock":{"baseUrl":"` + model.URL + `/v1","apiKey":"x","api":"openai-completions","models":[{"id":"m","name":"m","contextWindow":200000,"maxTokens":4096,"compat":{"supportsUsageInStreaming":true}}]}}},
		"agents":{"defaults":{"skipBootstrap":true,"model":{"primary":"mock/m"},"modelPolicy":{"allow":["mock/m"]}}}, "mcp":{"apps":{"enabled":true}},
		"hooks":{"enabled":true,"token":"hook-secret","mappings":[{"match":{"path":"acme"},"action":"agent","deliver":false,"messageTemplate":"{{headers.x-github-event}} {{headers.x-acme-signature}}"}]},
		"gateway":{"http":{"endpoints":{"chatCompletions":{"enabled":true},"responses":{"enabled":true}}}}}`}
	return g.configure(t, trusting, append(configs, more...)...).start(t)
}

// A tap is a TCP relay that keeps every byte which its clients receive.
type tap struct {
	addr string
	launch.Output
	down atomic.Bool // it takes no connections
	open sync.Map
}

// cut ends every connection, as a lost network would.
func (tp *tap) cut() {
	for conn := range tp.open.Range {
		conn.(net.Conn).Close()
	}
}

func newTap(t testing.TB, target string) *tap {
	l := must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	t.Cleanup(func() { l.Close() })
	tp := &tap{addr: l.Addr().String()}
	go func() {
		for {
			client, err := l.Accept()
			if err != nil {
				return
			}
			server, err := new(net.Dialer).DialContext(t.Context(), "tcp", target)
			if tp.open.Store(client, nil); err != nil {
				client.Close()
				continue
			}
			if tp.down.Load() {
				client.Close()
			}
			go func() { _, _ = io.Copy(server, client); server.Close() }()
			go func() { _, _ = io.Copy(io.MultiWriter(client, tp), server); client.Close() }()
		}
	}()
	return tp
}

// converse sends a message, and returns the event that ends the reply.
func converse(t testing.TB, c *standin.Client, session, message string) string {
	t.Helper()
	id := rand.Text()
	allowed(t, c, "chat.send", fmt.Sprintf(`{"sessionKey":%q,"message":%q,"idempotencyKey":%q}`, session, message, id))
	return awaitReply(t, c, id)
}

func awaitReply(t testing.TB, c *standin.Client, runID string) string {
	t.Helper()
	return awaitEvent(t, c, "chat", `"runId":"`+runID+`"`, `"state":"final"`)
}

// awaitEvent returns the payload of the first event, past or to come, that has all the texts.
func awaitEvent(t testing.TB, c *standin.Client, name string, texts ...string) string {
	t.Helper()
	ctx := soon(t)
	for i := 0; ; i++ {
		if i == len(c.Events) {
			f, err := c.Next(ctx)
			if err != nil {
				t.Fatalf("no %s event with %s: %v", name, texts, err)
			}
			c.Events = append(c.Events, f)
		}
		payload := string(c.Events[i].Payload)
		if c.Events[i].Event == name && !slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(payload, text) }) {
			return payload
		}
	}
}

func expectNoGap(t testing.TB, c *standin.Client) {
	t.Helper()
	last := 0
	for _, e := range c.Events {
		if e.Seq != 0 && last != 0 && e.Seq != last+1 {
			t.Errorf("seq goes from %d to %d", last, e.Seq)
		}
		last = cmp.Or(e.Seq, last)
	}
}

func TestAgents(t *testing.T) {
	t.Parallel()
	g := agentGateway(t, "")
	owner := connect(t, g.url(), paired("operator", admin))
	contains(t, converse(t, owner, "agent:main:main", "Remember "+secret), "I-am-main")
	allowed(t, owner, "sessions.create", `{"key":"agent:main:diary","label":"`+secret+`"}`)
	t.Run("bound", g.testBound)
	t.Run("bound methods", g.testBoundMethods)
	t.Run("widened", g.testWidened)
	t.Run("unbound", g.testUnbound)
	t.Run("openai", g.testOpenAI)
	t.Run("presets", g.testPresets)
	t.Run("node", g.testNode)
	t.Run("params", g.testParams)
	t.Run("suggest", g.testSuggest)
	t.Run("keys on http", g.testKeysOnHTTP)
	t.Run("side by side", g.testSideBySide)
}

// realClients has each real client chat with shop, while the owner chats with main.
// It returns every byte that they received.
func (g *gateway) realClients(t *testing.T, flags string) string {
	f := g.keyFile(t)
	key := f.key(t, "add kiosk --openai "+flags)
	s := g.sidecar(t, f.env...)
	tp, owner := newTap(t, s.Addr), connect(t, g.url(), paired("operator", admin))

	agent := g.command(soon(t), g.newHome(t), "agent", "--agent", "shop", "--message", "word-cli")
	agent.Env = append(agent.Env, "OPENCLAW_GATEWAY_URL=ws://"+tp.addr, "OPENCLAW_GATEWAY_TOKEN="+key)
	out, _ := agent.CombinedOutput()
	contains(t, string(out), "I-am-shop heard-cli")
	contains(t, run(t, "", installed("node/bin/node"), "openai.mjs", installed(string(current), "node_modules/openclaw"),
		"http://"+tp.addr+"/v1", key), `"openclaw/shop"`, "I-am-shop heard-plain", "I-am-shop heard-stream",
		"I-am-shop heard-response", "401 unauthorized: the key is")

	term, ui := openTUI(t, "ws://"+tp.addr, key), openPage(t, tp.addr, "http://"+tp.addr+"/#token="+key)
	ui.answer("chat.startup")
	converse(t, owner, "agent:main:main", "Meanwhile "+secret)
	if strings.Contains(flags, "--agent") {
		term.say("word-tui")
		term.await("I-am-shop heard-tui")
		ui.chat("word-ui", "I-am-shop heard-ui")
		g.expectDoctor(t, 0, f.env, "shop exists, and its settings keep it in")
	}
	return tp.String()
}

func (g *gateway) testBound(t *testing.T) {
	if leak := regexp.MustCompile(`.{0,200}(` + secret + `|agent:main:|workspaces/main|` + token + `).{0,100}`).
		FindString(g.realClients(t, "--scopes operator.write --agent shop")); leak != "" {
		t.Errorf("the key received %s", leak)
	}
}

// testUnbound shows that testBound can fail.
func (g *gateway) testUnbound(t *testing.T) {
	contains(t, g.realClients(t, "--scopes operator.write"), secret)
}

// testBoundMethods calls every row of the table for the key's agent, and for the other.
func (g *gateway) testBoundMethods(t *testing.T) {
	s, _ := g.keySidecar(t, "shop", "scopes: [operator.write], agent: shop")
	tp, owner := newTap(t, s.Addr), connect(t, g.url(), paired("operator", admin))
	c := connect(t, "ws://"+tp.addr, remote("shop", "linux"))
	contains(t, allowed(t, c, authz.WhoAmI), `"agent":"shop"`)
	contains(t, converse(t, c, "agent:shop:main", "word-one"), "I-am-shop heard-one")
	allowed(t, owner, "sessions.create", `{"key":"agent:shop:child","parentSessionKey":"agent:main:diary"}`)
	for row := range tsv.Rows(readFile("../../internal/confine/targets/methods.tsv")) {
		params := func(agent string) string { return paramsFor(row, agent, "main") }
		needsAPerson := row[4] == "jobs" || row[4] == "questions"
		if own := call(t, c, row[0], params("shop")); (own.Error.Code == "FORBIDDEN") != needsAPerson ||
			regexp.MustCompile(`invalid \S+ params`).MatchString(own.Error.Message) {
			t.Errorf("%s %s: %s", row[0], params("shop"), own.Raw)
		}
		if other := call(t, c, row[0], params("main")); other.Error.Code != "FORBIDDEN" {
			t.Errorf("%s %s: %.300s", row[0], params("main"), other.Raw)
		}
	}
	contains(t, allowed(t, c, "sessions.list"), "agent:shop:child")

	// Another's run id is not the key's to wait for, or to reuse.
	allowed(t, owner, "agent", `{"agentId":"main","message":"x","idempotencyKey":"shared"}`)
	allowed(t, owner, "agent.wait", `{"runId":"shared"}`)
	contains(t, allowed(t, c, "agent.wait", `{"runId":"shared","timeoutMs":200}`), `"runId":"shared"`, "timeout")
	contains(t, allowed(t, c, "agent", `{"message":"x","idempotencyKey":"shared"}`), `"runId":"shared"`, "accepted")
	allowed(t, c, "agent.wait", `{"runId":"shared"}`)

	expectNoGap(t, c)
	if leak := regexp.MustCompile(`.{0,200}(` + secret + `|agent:main:|workspaces/main|mg` + authz.HashKey(keyOf("shop")).String()[7:23] + `).{0,100}`).
		FindString(tp.String()); leak != "" {
		t.Errorf("the key received %s", leak)
	}
}

func completion(model, word string, stream bool) string {
	return fmt.Sprintf(`{"model":%q,"stream":%v,"messages":[{"role":"user","content":"word-%s"}]}`, model, stream, word)
}

func (g *gateway) testOpenAI(t *testing.T) {
	f := g.keyFile(t)
	bound, free, socket := f.key(t, "add shop --for chat --agent shop --openai"), f.key(t, "add any --for chat --openai"), f.key(t,
		"add socket --for chat")
	s := g.sidecar(t, append(f.env, "METHODGATE_AUDIT=all")...)
	url := "http://" + s.Addr + "/v1/chat/completions"
	contains(t, expect(t, 200, "POST", url, free, completion("openclaw/main", "a", false)), secret)
	contains(t, expect(t, 403, "POST", url, socket, completion("openclaw", "a", false)), "openai: true")
	for _, model := range []string{"openclaw/main", "agent:main", "gpt-4o"} {
		contains(t,
			expect(t, 200, "POST", url, bound, completion(model, "b", false), "X-OpenClaw-Agent-Id: main", "X-OpenClaw-Agent: main"), "I-am-shop")
	}
	expect(t, 403, "POST", url, bound, completion("openclaw", "b", false), "X-OpenClaw-Session-Key: agent:main:main")
	expect(t, 200, "POST", url, bound, completion("openclaw", "first", false), "X-OpenClaw-Session-Key: kitchen")
	contains(t, expect(t, 200, "POST", url, bound, `{"messages":[{"role":"user","content":"again"}]}`, "X-OpenClaw-Session-Key: kitchen"), "heard-first")
	if models := expect(t, 200, "GET", "http://"+s.Addr+"/v1/models", bound, ""); strings.Count(models, `"id"`) != 1 {
		t.Errorf("the key lists %s", models)
	}
	for _, path := range []string{"/__openclaw__/plugin-icon/x", "/avatar/main", "/__openclaw__/assistant-media?source=x", "/sessions/agent:shop:main/history"} {
		expect(t, 403, "GET", "http://"+s.Addr+path, bound, "")
	}

	stream := request(t, "POST", url, bound, completion("openclaw", "endless", true))
	defer stream.Body.Close()
	must(stream.Body.Read(make([]byte, 1)))
	f.key(t, "revoke shop")
	if rest, err := io.ReadAll(stream.Body); err == nil || strings.Contains(string(rest), "[DONE]") {
		t.Error("the stream outlived its key")
	}
	logs(t, &s.Stdout, `"code":"revoked"`, `"key":"shop","agent":"shop"`, `"path":"/v1/chat/completions"`)
}

func (g *gateway) testPresets(t *testing.T) {
	f := g.keyFile(t)
	chat, shop, wall, probe := f.key(t, "add kiosk --for chat"), f.key(t, "add shop --for chat --agent shop"), f.key(t,
		"add wall --for dashboard"), f.key(t, "add probe --for monitor")
	s := g.sidecar(t, f.env...)
	g.cliAllowed(t, s.URL(), probe, "health")
	rotated := f.key(t, "rotate probe")

	term := openTUI(t, s.URL(), chat)
	term.say("word-preset")
	term.await("heard-preset")
	f.key(t, "rotate kiosk")
	term.await("disconnected")

	ui := openPage(t, s.Addr, "http://"+s.Addr+"/#token="+shop)
	ui.chat("word-page", "I-am-shop heard-page")
	f.key(t, "revoke shop")
	ui.shows("Your link no longer works")

	ui = openPage(t, s.Addr, "http://"+s.Addr+"/#token="+wall)
	ui.expectReadOnly(t)
	f.key(t, "rotate wall")
	ui.expectCutOff()

	g.cliRefused(t, s.URL(), probe, "health", "token mismatch")
	g.cliAllowed(t, s.URL(), rotated, "health")
	if devices := allowed(t, connect(t, g.url(), paired("operator", admin)), "device.pair.list"); strings.Count(devices,
		`"methodgate key probe"`) != 1 {
		t.Errorf("a rotated key has another device:\n%s", devices)
	}
}

func (g *gateway) testNode(t *testing.T) {
	f := g.keyFile(t)
	key := f.key(t, "add box --for node")
	s := g.sidecar(t, f.env...)
	host, port, _ := net.SplitHostPort(s.Addr)
	cmd := g.command(context.WithoutCancel(t.Context()), g.newHome(t), "node", "run", "--host", host, "--port", port)
	cmd.Env = append(cmd.Env, "OPENCLAW_GATEWAY_TOKEN="+key)
	defer must(launch.Run(cmd)).Stop()
	owner := connect(t, g.url(), paired("operator", admin))
	eventually(t, "the node", func() bool { return strings.Contains(allowed(t, owner, "node.list"), `"connected":true`) })
	logs(t, &s.Stderr, "openclaw nodes approve")
	g.expectDoctor(t, 1, f.env, "fail    key box: its node's commands await approval")
	f.shell(t, "openclaw nodes approve "+field(t, allowed(t, owner, "node.list"), "pendingRequestId"))
	g.expectDoctor(t, 0, f.env, "ok      key box")
	f.key(t, "revoke box")
	eventually(t, "the node to go", func() bool { return !strings.Contains(allowed(t, owner, "node.list"), `"connected":true`) })
	if refusals := s.Stdout.String(); strings.Contains(refusals, `"event":"request"`) {
		t.Errorf("the node was refused:\n%s", refusals)
	}
}

// paramsFor returns params that the gateway takes for a row of the table, about one session.
func paramsFor(row []string, agent, session string) string {
	more := map[string]string{
		"agent":                `"message":"x","idempotencyKey":"a"`,
		"agent.wait":           `"runId":"a","timeoutMs":1`,
		"agents.files.get":     `"name":"AGENTS.md"`,
		"agents.workspace.get": `"path":"AGENTS.md"`,
		"artifacts.download":   `"artifactId":"x"`,
		"artifacts.get":        `"artifactId":"x"`,
		"chat.message.get":     `"messageId":"x"`,
		"chat.send":            `"message":"x","idempotencyKey":"b"`,
		"sessions.files.get":   `"path":"../main/AGENTS.md"`,
		"sessions.fork":        `"entryId":"x"`,
		"sessions.patch":       `"label":"x"`,
		"sessions.search":      `"query":"` + secret[:7] + `"`,
		"sessions.send":        `"message":"x"`,
		"sessions.steer":       `"message":"x"`,
		"sessions.delete":      `"archivedOnly":true`,
		"themes.get":           `"id":"claw"`,
	}
	members := slices.DeleteFunc([]string{more[row[0]]}, func(m string) bool { return m == "" })
	if m := regexp.MustCompile(`^(\w+):(?:new|narrow|session)(\[\])?`).
		FindStringSubmatch(strings.TrimPrefix(row[1], "agentId:agent ")); m != nil && m[1] != "spawnedBy" {
		members = append(members,
			fmt.Sprintf(map[string]string{"": `%q:"agent:%s:%s"`, "[]": `%q:["agent:%s:%s"]`}[m[2]], m[1], agent, session))
	} else if agent == "main" {
		members = append(members, `"agentId":"main"`)
	}
	return "{" + strings.Join(members, ",") + "}"
}
