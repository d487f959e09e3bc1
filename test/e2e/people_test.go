//go:build e2e

package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"methodgate/authz"
	"methodgate/internal/testrig/launch"
	"methodgate/internal/testrig/standin"
	"methodgate/internal/tsv"
)

// peopleGateway has the settings of the manual's page on people, and the memory plugin.
func peopleGateway(t testing.TB, more ...string) *gateway {
	// What doctor also asks for beside a shared key, and under a budget.
	const counted = `{"session":{"notifyOnCreate":false},"agents":{"defaults":{"utilityModel":""}},"tools":{"media":{"image":{"enabled":false}}},"skills":{"workshop":{"autonomous":{"mode":"off"}}}}`
	settings := strings.ReplaceAll(recipe("docs/people.md", "json", 0), "family", "shop")
	return agentGateway(t, "", append([]string{`{"plugins":{"enabled":true,"allow":["memory-core"]}}`, settings, counted}, more...)...)
}

func TestPeople(t *testing.T) {
	t.Parallel()
	g := peopleGateway(t)
	t.Run("real clients", func(t *testing.T) {
		if leaks := g.twoPeople(t, "private"); len(leaks) > 0 {
			t.Errorf("a secret got through: %s", leaks)
		}
	})
	t.Run("methods", g.testPeoplesMethods)
	t.Run("listings", g.testPeoplesListings)
	t.Run("events", g.testPeoplesEvents)
	t.Run("users", g.testUsers)
	t.Run("chat box", g.testChatBox)
	t.Run("the same with shared keys", func(t *testing.T) {
		if leaks := g.twoPeople(t, "shared"); !slices.Equal(leaks, []string{"bytes of alice", "bytes of bob", "prompt with SDK", "prompt with TUI", "prompt with UI"}) {
			t.Errorf("the test finds only these leaks: %s", leaks)
		}
	})
}

func sdkSays(t *testing.T, addr, key, user, message string) string {
	return run(t, "", installed("node/bin/node"), "say.mjs", installed(string(current), "node_modules/openclaw"), "http://"+addr+"/v1", key, user, message)
}

// twoPeople has two people use each real client at once, and plant a secret through each.
// It returns where a secret of one turned up with the other.
func (g *gateway) twoPeople(t *testing.T, sessions string) (leaks []string) {
	type person struct {
		name, key string
		tap       *tap
		ui        *page
		tui       terminal
	}
	f := g.keyFile(t)
	people := []*person{{name: "alice"}, {name: "bob"}}
	each := func(step func(*person)) {
		for _, p := range people {
			step(p)
		}
	}
	each(func(p *person) {
		p.key = f.key(t, "add "+p.name+" --scopes write --openai --agent shop --sessions "+sessions)
	})
	s := g.sidecar(t, f.env...)
	planted := func(p *person, client string) string { return "planted" + sessions + p.name + client }

	each(func(p *person) {
		p.tap = newTap(t, s.Addr)
		p.ui = openPage(t, p.tap.addr, "http://"+p.tap.addr+"/#token="+p.key)
	})
	each(func(p *person) { p.ui.chat(planted(p, "UI")+" word-home"+p.name, "heard-home"+p.name) })
	each(func(p *person) {
		p.ui.command("click", "New conversation")
		p.ui.answer("models.list")
		p.ui.await("the new conversation's page", func(h happening) bool { return h.Sent.Method == "environments.list" })
		p.ui.command("say", planted(p, "new")+" word-new"+p.name)
	})
	each(func(p *person) {
		p.ui.shows("I-am-shop heard-new" + p.name)
		p.ui.command("reload", "yes")
	})
	each(func(p *person) {
		p.ui.shows(planted(p, "new"))
		p.ui.command("say", "word-endless")
	})
	each(func(p *person) { p.ui.shows("heard-endless more") })
	each(func(p *person) {
		p.ui.command("click", "Stop generating")
		contains(t, string(p.ui.answer("chat.abort").Payload), `"aborted":true`) // so the first did not stop the second
		p.ui.command("search", planted(p, "UI"))
		main := field(t, string(p.ui.answer("connect").Payload), "mainSessionKey") // which has a person's tag
		contains(t, string(p.ui.answer("sessions.search").Payload), planted(p, "UI"), `"`+main+`"`)
	})

	each(func(p *person) { p.tui = openTUI(t, "ws://"+p.tap.addr, p.key) })
	each(func(p *person) {
		p.tui.say(planted(p, "TUI") + " word-tui" + p.name)
		if sessions == "shared" { // the gateway may give two messages at once in one session a single reply
			p.tui.await("heard-tui" + p.name)
		}
	})
	each(func(p *person) { p.tui.await("heard-tui" + p.name) })
	each(func(p *person) {
		contains(t, sdkSays(t, p.tap.addr, p.key, "same", planted(p, "SDK")+" word-sdk"), "I-am-shop heard-sdk")
	})
	if sessions == "private" {
		g.expectDoctor(t, 0, f.env, "ok      people of agent shop")
	}

	for i, p := range people {
		received := p.tap.String()
		if contains(t, received, planted(p, "UI")); strings.Contains(received, planted(people[1-i], "")) {
			leaks = append(leaks, "bytes of "+p.name)
		}
		if prefix := regexp.MustCompile(`.{0,100}mgu[0-9a-f]{32}.{0,50}`).FindString(received); prefix != "" {
			t.Errorf("%s received a prefix: %s", p.name, prefix)
		}
	}
	for _, client := range []string{"SDK", "TUI", "UI"} {
		for prompt := range strings.Lines(g.prompts.String()) {
			if strings.Contains(prompt, planted(people[0], client)) && strings.Contains(prompt, planted(people[1], "")) {
				leaks = append(leaks, "prompt with "+client)
				break
			}
		}
	}
	return leaks
}

// testPeoplesMethods has one person, and a shared key, try each row of the table and each
// other name of a session against another person.
func (g *gateway) testPeoplesMethods(t *testing.T) {
	const (
		person = "scopes: [operator.write], agent: shop, sessions: private"
		uuid   = "5ec2e700-1111-4222-8333-444444444444"
		hidden = "hiddenwords"
	)
	s, _ := g.keySidecar(t, "ann", person, "ben", person, "all", "scopes: [operator.write], agent: shop")
	ann, owner := connect(t, s.URL(), withToken(keyOf("ann"))), connect(t, g.url(), paired("operator", admin))
	taps := map[string]*tap{"ben": newTap(t, s.Addr), "all": newTap(t, s.Addr)}
	clients := map[string]*standin.Client{}
	for name, tp := range taps {
		clients[name] = connect(t, "ws://"+tp.addr, withToken(keyOf(name)))
		allowed(t, clients[name], "sessions.subscribe")
	}
	allowed(t, ann, "sessions.create", `{"key":"dashboard:`+uuid+`","label":"Diary","displayName":"`+hidden+`"}`)
	converse(t, ann, "dashboard:"+uuid, hidden+" word-"+hidden)
	converse(t, ann, "main", hidden+" word-"+hidden)
	allowed(t, ann, "chat.send", `{"sessionKey":"busy","message":"`+hidden+` word-endless","idempotencyKey":"run1"}`)
	awaitEvent(t, ann, "chat", `"runId":"run1"`, "more")

	_, listed, _ := strings.Cut(allowed(t, owner, "sessions.list", `{"search":"`+uuid+`"}`), `"sessions":`)
	gateways := field(t, listed, "key")
	prefix := strings.Split(gateways, ":")[3]
	contains(t, allowed(t, owner, "chat.history", `{"sessionKey":"`+gateways+`"}`), hidden)

	for name, c := range clients {
		for _, request := range []string{
			`chat.history {"sessionKey":"REAL"}`, `chat.history {"sessionKey":"` + strings.ToUpper(prefix) + `:main"}`,
			`sessions.preview {"keys":["REAL"]}`, `sessions.create {"parentSessionKey":"REAL","fork":true}`,
			`sessions.create {"label":"PREFIX-Other"}`, `sessions.list {"spawnedBy":"REAL"}`,
		} {
			method, params, _ := strings.Cut(strings.NewReplacer("REAL", gateways, "PREFIX", prefix).Replace(request), " ")
			if answer := call(t, c, method, params); answer.Error.Code != "FORBIDDEN" {
				t.Errorf("%s: %s: %s", name, request, answer.Raw)
			}
		}
		// Another's session must look exactly like one that does not exist.
		for _, request := range []string{
			`sessions.resolve {"shortId":"ID"}`, `sessions.resolve {"shortId":"ID","allowMissing":true}`, `chat.startup {"shortId":"ID"}`,
			`sessions.resolve {"reference":{"key":"none","slug":"WORD"}}`, `sessions.resolve {"label":"LABEL"}`,
		} {
			ask := func(id, word, label string) string {
				method, params, _ := strings.Cut(strings.NewReplacer("ID", id, "WORD", word, "LABEL", label).Replace(request), " ")
				answer := call(t, c, method, params)
				return fmt.Sprint(answer.OK, string(answer.Payload), answer.Error)
			}
			if theirs, none := ask(uuid[:8], hidden, "Diary"), ask("0badf00d", "nothing", "Nothing"); theirs != none {
				t.Errorf("%s: %s gives %.300s, and for no session %s", name, request, theirs, none)
			}
		}
		contains(t, allowed(t, c, "sessions.list", `{"search":"hiddenw"}`), `"totalCount":0`)
		contains(t, allowed(t, c, "sessions.search", `{"query":"`+hidden+`"}`), `"results":[]`)
		allowed(t, c, "sessions.create", `{"label":"Diary","idempotencyKey":"same"}`)
		contains(t, allowed(t, c, "chat.abort", `{"sessionKey":"busy","runId":"run1"}`), `"aborted":false`)
		call(t, c, "chat.abort", `{"sessionKey":"busy","runId":"`+prefix+`-run1"}`)
		call(t, c, "sessions.abort", `{"key":"busy"}`)
		contains(t, allowed(t, c, "agent.wait", `{"runId":"run1","timeoutMs":100}`), "timeout")
	}

	ben := clients["ben"]
	converse(t, ben, "main", "word-ben")
	var closed []string
	for row := range tsv.Rows(readFile("../../internal/confine/targets/methods.tsv")) {
		answer := call(t, ben, row[0], paramsFor(row, "shop", "main"))
		if answer.Error.Code == "FORBIDDEN" {
			closed = append(closed, row[0])
		} else if regexp.MustCompile(`invalid \S+ params|could not be read`).MatchString(answer.Error.Message) {
			t.Errorf("%s: %s", row[0], answer.Raw)
		}
	}
	if want := "agents.files.get agents.files.list agents.workspace.get agents.workspace.list " +
		"cron.add cron.get cron.list cron.remove cron.run cron.runs cron.status cron.update " + // with no jobs on the key
		"question.get question.list question.resolve sessions.files.get " + // and no ask_user
		"sessions.files.list sessions.fork usage.cost"; strings.Join(closed, " ") != want {
		t.Errorf("a person is refused %s", closed)
	}
	contains(t, allowed(t, ann, "chat.abort", `{"sessionKey":"busy","runId":"run1"}`), `"aborted":true`)
	for name, tp := range taps {
		if leak := regexp.MustCompile(`.{0,200}(` + hidden + `|` + uuid[:13] + `|` + prefix + `).{0,100}`).FindString(tp.String()); leak != "" {
			t.Errorf("%s received %s", name, leak)
		}
	}
}

func (g *gateway) testPeoplesListings(t *testing.T) {
	f := g.keyFile(t)
	carl, dora := f.key(t, "add carl --scopes write --agent shop --sessions private"), f.key(t, "add dora --scopes write --agent shop --sessions private")
	s := g.sidecar(t, f.env...)
	c, other := connect(t, s.URL(), withToken(carl)), connect(t, s.URL(), withToken(dora))
	for i := range 5 {
		for _, client := range []*standin.Client{c, other} {
			allowed(t, client, "sessions.create", fmt.Sprintf(`{"key":"s%d","label":"%s %[1]d"}`, i, []string{"Even", "Odd"}[i%2]))
		}
	}
	page := func(params string) string {
		var listing struct {
			Count, TotalCount, NextOffset int
			HasMore                       bool
			Sessions                      []struct{ Key, Label string }
		}
		check(t, json.Unmarshal([]byte(allowed(t, c, "sessions.list", params)), &listing))
		return fmt.Sprint(listing)
	}
	const all = "{2 5 4 true [{agent:shop:s2 Even 2} {agent:shop:s1 Odd 1}]}"
	contains(t, page(`{"limit":2,"offset":2}`), all)
	contains(t, page(`{"limit":2,"search":"EVEN"}`), "{2 3 2 true [{agent:shop:s4 Even 4} {agent:shop:s2 Even 2}]}")
	contains(t, page(`{"limit":2,"offset":2,"search":"even"}`), "{1 3 0 false [{agent:shop:s0 Even 0}]}")
	contains(t, page(`{"search":"mgu"}`), "{0 0 0 false []}")
	contains(t, allowed(t, c, "sessions.subscribe", `{"limit":1}`), `"subscribed":true`, `"totalCount":5`)
	contains(t, allowed(t, c, "sessions.resolve", `{"label":"Odd 3"}`), `"key":"agent:shop:s3"`)

	// The prefix outlives a rotation and a restart, and does not go with the name.
	carl = f.key(t, "rotate carl")
	c = connect(t, g.sidecar(t, f.env...).URL(), withToken(carl))
	contains(t, page(`{"limit":2,"offset":2}`), all)
	f.key(t, "revoke carl")
	carl = f.key(t, "add carl --scopes write --agent shop --sessions private")
	c = connect(t, g.sidecar(t, f.env...).URL(), withToken(carl))
	contains(t, page(`{}`), "{0 0 0 false []}")
	f.key(t, "edit dora --sessions shared")
	if code := other.Closed(soon(t)); code != 1008 {
		t.Errorf("changing sessions closed with %d", code)
	}
}

// testPeoplesEvents compares what a person hears with what a shared key, whose events come
// straight from the gateway, hears of the same turn.
func (g *gateway) testPeoplesEvents(t *testing.T) {
	s, _ := g.keySidecar(t, "eve", "scopes: [operator.write], agent: shop, sessions: private", "all", "scopes: [operator.write], agent: shop")
	heard := map[string]string{}
	for _, name := range []string{"all", "eve"} {
		login := withToken(keyOf(name))
		bot, tab := connect(t, s.URL(), login), connect(t, s.URL(), login)
		login.Caps = []string{"tool-events"}
		sender := connect(t, s.URL(), login)
		allowed(t, tab, "sessions.subscribe")
		allowed(t, tab, "sessions.messages.subscribe", `{"key":"events"}`)
		converse(t, sender, "events", "word-read")
		awaitEvent(t, bot, "chat", `"state":"final"`, "agent:shop:events")
		awaitEvent(t, tab, "sessions.changed", `"phase":"end"`, "agent:shop:events")
		awaitEvent(t, tab, "session.message", "heard-read")
		for _, c := range []*standin.Client{sender, bot, tab} {
			expectNoGap(t, c)
			counts := map[string]int{}
			for _, e := range c.Events {
				kind := regexp.MustCompile(`"stream":"tool"|"state":"final"|"messageId"`).FindString(string(e.Payload))
				if kind != "" && e.Event != "sessions.changed" && strings.Contains(string(e.Payload), "agent:shop:events") {
					counts[e.Event+kind]++
				}
			}
			heard[name] += fmt.Sprintln(counts)
		}
	}
	if heard["eve"] != heard["all"] {
		t.Errorf("a person hears\n%sand a shared key\n%s", heard["eve"], heard["all"])
	}
}

func (g *gateway) testUsers(t *testing.T) {
	f := g.keyFile(t)
	key := f.key(t, "add webui --for chat --openai --agent shop --sessions per-user")
	s := g.sidecar(t, append(f.env, "METHODGATE_AUDIT=all")...)
	chat, responses := "http://"+s.Addr+"/v1/chat/completions", "http://"+s.Addr+"/v1/responses"
	const again = `{"messages":[{"role":"user","content":"again"}]}`
	remembers := func(want bool, text string) {
		t.Helper()
		if strings.Contains(text, "heard-first") != want {
			t.Errorf("want it remembered: %v, got %.400s", want, text)
		}
	}
	contains(t, expect(t, 400, "POST", chat, key, again), "X-Methodgate-User")
	expect(t, 200, "GET", "http://"+s.Addr+"/v1/models", key, "")
	expect(t, 200, "POST", chat, key, completion("x", "first", false), "X-OpenWebUI-User-Id: Al")
	remembers(false, expect(t, 200, "POST", chat, key, again, "X-OpenWebUI-User-Id: Al"))

	const kitchen = "X-OpenClaw-Session-Key: kitchen"
	expect(t, 200, "POST", chat, key, completion("x", "first", false), "X-Methodgate-User: Al", "X-OpenWebUI-User-Id: other", kitchen)
	remembers(false, expect(t, 200, "POST", chat, key, again, "X-Methodgate-User: al", kitchen))
	remembers(true, expect(t, 200, "POST", chat, key, `{"user":"Al",`+again[1:], kitchen))

	id := field(t, expect(t, 200, "POST", responses, key, `{"user":"Al","input":"word-first"}`), "id")
	remembers(false, expect(t, 200, "POST", responses, key, `{"user":"Bo","input":"again","previous_response_id":"`+id+`"}`))
	remembers(true, expect(t, 200, "POST", responses, key, `{"user":"Al","input":"again","previous_response_id":"`+id+`"}`))

	als := field(t, expect(t, 200, "POST", "http://"+s.Addr+"/methodgate/v1/tokens", key, `{"user":"Al"}`), "token")
	remembers(false, expect(t, 200, "POST", chat, f.methodgate(t, "token webui Bo"), again, "X-Methodgate-User: Al", kitchen))
	contains(t, dial(t, s.URL(), withToken(key)).Hello.Error.Message, "/methodgate/v1/tokens")
	c := connect(t, s.URL(), withToken(als))
	remembers(true, allowed(t, c, "chat.history", `{"sessionKey":"kitchen"}`))
	contains(t, allowed(t, c, authz.WhoAmI), `"sessions":"per-user","user":"Al"`)
	g.cliAllowed(t, s.URL(), als, "sessions.list", "agent:shop:kitchen")
	f.key(t, "rotate webui")
	if code := c.Closed(soon(t)); code != 1008 {
		t.Errorf("a token's connection closed with %d", code)
	}
	logs(t, &s.Stdout, `"key":"webui","user":"Al"`)
}

func (g *gateway) testChatBox(t *testing.T) {
	f := g.keyFile(t)
	key := f.key(t, "add storefront --for chat --openai --agent shop --sessions per-user --user-budget 2k/month")
	port := fmt.Sprint(freePort(t))
	s := g.sidecar(t, append(f.env, "METHODGATE_CORS_ORIGINS=http://127.0.0.1:"+port)...)
	cmd := exec.CommandContext(context.WithoutCancel(t.Context()), installed("node/bin/node"), deploy+"/chatbox/server.mjs")
	cmd.Env = []string{"KEY=" + key, "METHODGATE_URL=http://" + s.Addr, "PORT=" + port}
	server := must(launch.Run(cmd))
	defer server.Stop()
	logs(t, &server.Stdout, "open http")
	first, second := openPage(t, s.Addr, "http://127.0.0.1:"+port+"/"), openPage(t, s.Addr, "http://localhost:"+port+"/")
	say := func(p *page, message, reply string) {
		p.command("say", message)
		p.shows(reply)
	}
	say(first, "word-box", "I-am-shop heard-box")
	first.command("reload", "yes")
	first.shows("I-am-shop heard-box")
	say(first, "again", "I-am-shop heard-box")
	eventually(t, "the count", func() bool { return f.spent(t, "storefront") == 2*callTokens })
	say(first, "once more", "The chat has reached its limit for now.")
	say(second, "again", "I-am-shop heard-")
	if strings.Contains(second.Stdout.String(), "heard-box") {
		t.Error("the second visitor is in the first one's conversation")
	}
}
