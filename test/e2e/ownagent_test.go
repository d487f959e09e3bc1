//go:build e2e

package e2e

import (
	"crypto/rand"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/testrig/launch"
	"methodgate/internal/testrig/standin"
)

// expectTheBill compares usage with the calls of the mock, which are in no title and are never cut off.
func (f keyFile) expectTheBill(t *testing.T, keys ...string) {
	t.Helper()
	var counted int64
	defer func() { t.Logf("counted %d tokens, and the provider has billed %d", counted, f.reported.Load()) }()
	eventually(t, "usage to equal the bill", func() bool {
		counted = 0
		for _, key := range keys {
			counted += f.spent(t, key)
		}
		return counted == f.reported.Load()
	})
}

// jobsAt returns the gateway's own records of the jobs that a search finds.
func (g *gateway) jobsAt(t *testing.T, query string) string {
	owner := connect(t, g.url(), paired("operator", admin))
	defer func() { _ = owner.CloseNow() }()
	return allowed(t, owner, "cron.list", `{"includeDisabled":true,"query":"`+query+`"}`)
}

// awaitSettings waits until the gateway runs what its file says. A change of some settings closes every connection.
func (g *gateway) awaitSettings(t *testing.T) {
	time.Sleep(time.Second)
	eventually(t, "the new settings", func() bool {
		owner, err := standin.Dial(soon(t), g.url(), paired("operator", admin))
		if err != nil {
			return false
		}
		defer func() { _ = owner.CloseNow() }()
		answer, _ := owner.Call(soon(t), "config.get", "{}")
		config := string(answer.Payload)
		return answer.OK && field(t, config, "configRevisionHash") == field(t, config, "appliedConfigHash")
	})
}

func TestAnAgentOfTheirOwn(t *testing.T) {
	g := pricedGateway(t, "cheap", `{"gateway":{"http":{"endpoints":{"chatCompletions":{"enabled":true}}}}}`)
	f := g.keyFile(t)
	keys := map[string]string{}
	for _, name := range []string{"alice", "bob"} {
		keys[name] = f.key(t, "add "+name+" --scopes write --agent "+name+" --sessions private --budget $1/day --jobs 2")
	}
	staff := f.key(t, "add staff --for chat --openai --agent team --sessions per-user --user-budget $1/day --jobs 1 --models anthropic/plain")
	f.shell(t, "methodgate doctor --patch | openclaw config patch --stdin")
	f.shell(t, `openclaw config patch --stdin <<<'{agents: {entries: {team: {tools: {allow: ["read", "ask_user"]}}}}}'`)
	g.awaitSettings(t)
	owner := connect(t, g.url(), paired("operator", admin))
	ownersJob := func(name, agent, message string) string {
		const job = `{"name":%q,"agentId":%q,"sessionTarget":"isolated","wakeMode":"now","delivery":{"mode":"none"},
			"schedule":{"kind":"cron","expr":"0 5 29 2 *"},"payload":{"kind":"agentTurn","message":%q}}`
		return `{"id":"` + field(t, allowed(t, owner, "cron.add", fmt.Sprintf(job, name, agent, message)), "id") + `"}`
	}
	atHers := ownersJob("ownersecret", "alice", "word-iso")
	ownersJob("Team digest", "team", "word-digest")
	before := field(t, g.jobsAt(t, "Team digest"), "configRevision")
	s := g.sidecar(t, f.env...)
	awaitCounting(t, s)

	t.Run("in the browser", func(t *testing.T) { f.testOwnAgentInBrowser(t, s, keys) })
	t.Run("users of one agent", func(t *testing.T) { f.testJobsOfUsers(t, s, staff) })

	t.Run("all that it spends", func(t *testing.T) {
		owner := connect(t, g.url(), paired("operator", admin))
		spent := f.spent(t, "alice")
		allowed(t, owner, "cron.run", atHers)
		converse(t, owner, "agent:alice:telegram:direct:7", "word-channel")
		eventually(t, "both runs to be hers", func() bool { return f.spent(t, "alice") == spent+2*callTokens })
		alice := connect(t, s.URL(), withToken(keys["alice"]))
		converse(t, alice, "helpers", "word-spawn")
		eventually(t, "the sub-agent", func() bool {
			return strings.Contains(allowed(t, alice, "chat.history", `{"sessionKey":"helpers"}`), "heard-child")
		})
		f.expectTheBill(t, "alice", "bob", "staff")

		skill := field(t, allowed(t, owner, "agents.files.list", `{"agentId":"alice"}`), "workspace") + "/skills/tea"
		check(t, os.MkdirAll(skill, 0o700))
		writeFile(t, skill+"/SKILL.md", "---\nname: tea\ndescription: Brews alicestea\n---\nBoil water.\n")
		eventually(t, "the skill", func() bool { return strings.Contains(f.shell(t, "methodgate doctor --patch"), `"tea"`) })
		f.patch(t)
		g.prompts.Reset()
		converse(t, connect(t, s.URL(), withToken(keys["alice"])), "skills", "word-skills")
		if prompt := g.prompts.String(); !strings.Contains(prompt, "alicestea") || strings.Count(prompt, "<skill>") > 1 {
			t.Error("her agent has not exactly her own skill")
		}
		g.expectDoctor(t, 0, f.env, `its job "Team digest" counts against no budget`)
	})

	t.Run("a run that goes on", func(t *testing.T) { f.testOverrun(t, s, keys["bob"]) })
	if after := field(t, g.jobsAt(t, "Team digest"), "configRevision"); after != before {
		t.Errorf("the owner's job has changed from %s to %s", before, after)
	}
}

func (f keyFile) testOwnAgentInBrowser(t *testing.T, s *launch.Sidecar, keys map[string]string) {
	taps := map[string]*tap{}
	pages := map[string]*page{}
	for name, key := range keys {
		taps[name] = newTap(t, s.Addr)
		pages[name] = openPage(t, taps[name].addr, "http://"+taps[name].addr+"/#token="+key)
		pages[name].chat("word-ask about="+name+"secret", "Which colour for "+name+"secret?")
	}
	for name, ui := range pages {
		// The browser has paired the device, and doctor then gets it a token that HTTP does not take.
		f.shell(t, "methodgate doctor")
		expect(t, 200, "GET", "http://"+s.Addr+"/control-ui-config.json", keys[name], "")
		ui.command("reload", "yes")
		ui.command("clickText", "Green")
		ui.command("clickText", "Submit")
		ui.shows("Colour: Green")

		ui.chat("word-list item="+name+"secretmilk", "heard-list")
		ui.command("clickText", "list.csv")
		ui.shows("View Raw Text")
		contains(t, string(ui.answer("sessions.files.get").Payload), name+"secretmilk")
		ui.command("click", "Show in Files")
		contains(t, string(ui.answer("sessions.files.list").Payload), "list.csv")
		ui.look(name + "-files")
		ui.command("click", "Minimize side panel")

		ui.command("clickText", "Automations")
		ui.command("clickText", "New automation")
		ui.command("fill", "#cron-payload-text = word-"+name+"secretjob")
		ui.command("fill", "#cron-name = Tea for "+name+"secret")
		ui.command("clickText", "Create & run now")
		ui.command("clickText", "Run history")
		ui.shows("heard-" + name + "secretjob")
		ui.command("goto", "http://"+taps[name].addr+"/chat/"+name)
	}

	// She has spent five calls. The sixth is past 80%, and the seventh is the last.
	alice, bob := pages["alice"], pages["bob"]
	f.key(t, "edit alice --budget $0.05/day")
	alice.command("clickText", "Default")
	alice.command("clickText", "Read Only")
	if answer := alice.answer("sessions.patch"); !answer.OK {
		t.Errorf("Read Only gives %s", answer.Raw)
	}
	alice.chat("/reset", "type /new")
	alice.chat("word-sixth", "You have used $0.04 of $0.05 today")
	alice.command("clickText", "OK")
	alice.chat("word-seventh", "You have used $0.05 of $0.05 today")
	alice.chat("word-refused", "Not sent")
	alice.command("click", "Session context usage")
	contains(t, alice.look("spent"), "100%")

	calls := connect(t, s.URL(), withToken(keys["alice"]))
	allowed(t, calls, "cron.add", `{"name":"alicesecret later","payload":{"message":"word-later"},"schedule":{"kind":"at","at":"`+
		time.Now().Add(2*time.Second).Format(time.RFC3339)+`"}}`)
	alice.command("clickText", "Automations")
	alice.shows("Tea for alicesecret (resting until you can chat again)")
	bob.chat("word-still", "heard-still")
	time.Sleep(3 * time.Second)
	lacks(t, f.prompts.String(), "word-later")
	lacks(t, f.jobsAt(t, "alicesecret"), `"enabled":true`)
	contains(t, f.jobsAt(t, "bobsecret"), `"enabled":true`)

	f.key(t, "edit alice --budget $1/day")
	alice.command("clickText", "Run history")
	alice.shows("heard-later")
	alice.command("goto", "http://"+taps["alice"].addr+"/chat/alice")
	alice.chat("word-on", "heard-on")
	alice.shows("Not sent")
	f.expectTheBill(t, "alice", "bob")
	for name, other := range map[string]string{"alice": "bobsecret", "bob": "alicesecret"} {
		lacks(t, taps[name].String(), other)
		lacks(t, taps[name].String(), "ownersecret")
	}

	// Bob opens his link in her tab, and presses Back.
	alice.command("goto", "http://"+taps["alice"].addr+"/#token="+keys["bob"])
	alice.shows("heard-still")
	alice.command("history", "back")
	for _, step := range []string{"back", "bare"} {
		alice.shows("heard-still")
		if text := alice.look(step); strings.Contains(text, "alicesecret") || !strings.Contains(text, "0 inbox items") {
			t.Errorf("Bob sees\n%s", text)
		}
		alice.command("goto", "http://"+taps["alice"].addr+"/")
	}
}

func (f keyFile) testJobsOfUsers(t *testing.T, s *launch.Sidecar, key string) {
	as := func(user string) *standin.Client {
		return connect(t, s.URL(), withToken(f.methodgate(t, "token staff "+user)))
	}
	cy, di := as("cy"), as("di")
	allowed(t, cy, "chat.send", `{"sessionKey":"main","idempotencyKey":"r","message":"word-ask about=cysecret"}`)
	question := `{"id":"` + field(t, awaitEvent(t, cy, "question.requested"), "id") + `"`
	lacks(t, allowed(t, di, "question.list"), "cysecret")
	contains(t, string(call(t, di, "question.resolve", question+`,"cancel":true}`).Raw), "You have no such question.")
	allowed(t, as("cy"), "question.resolve", question+`,"cancel":true}`)
	awaitEvent(t, cy, "question.resolved", "cancelled")
	awaitReply(t, cy, "r")

	f.bill.take()
	job := field(t, allowed(t, cy, "cron.add", `{"name":"cysecret","payload":{"message":"/model anthropic/dear word-read path=/etc/hostname"},
		"schedule":{"kind":"every","everyMs":300000}}`), "id")
	id := `{"id":"` + job + `"`
	allowed(t, cy, "cron.run", id+"}")
	contains(t, awaitEvent(t, cy, "cron", `"finished"`), "heard-read", "error")
	for _, made := range f.bill.take() {
		if made.model != "plain" {
			t.Errorf("her job has run %s", made.model)
		}
	}
	contains(t, string(call(t, di, "cron.remove", id+"}").Raw), "You have no such job.")
	lacks(t, allowed(t, di, "cron.list")+allowed(t, di, "cron.runs"), "cysecret")
	for _, event := range di.Events {
		lacks(t, string(event.Raw), "cysecret")
	}
	contains(t, string(call(t, cy, "cron.update", id+`,"expectedConfigRevision":"old","patch":{"name":"x"}}`).Raw), "CRON_JOB_CHANGED")

	allowed(t, di, "cron.add", `{"name":"disecret","enabled":false,"payload":{"message":"hi"},"schedule":{"kind":"cron","expr":"0 9 * * 1-5"}}`)
	for _, command := range []string{"block", "unblock"} {
		f.methodgate(t, "user "+command+" staff di")
		f.methodgate(t, "user "+command+" staff cy")
		eventually(t, "her job after "+command, func() bool {
			return strings.Contains(f.jobsAt(t, "cysecret"), `"enabled":true`) == (command == "unblock")
		})
		lacks(t, f.jobsAt(t, "disecret"), `"enabled":true`)
	}

	contains(t, expect(t, 200, "POST", "http://"+s.Addr+"/v1/chat/completions", key, completion("x", "http", false), "X-Methodgate-User: cy"), "heard-http")
	f.expectTheBill(t, "alice", "bob", "staff")
}

// testOverrun also gives the README its figure. The mock answers at once, which is the worst case.
func (f keyFile) testOverrun(t *testing.T, s *launch.Sidecar, key string) {
	const left = 3
	bob := connect(t, s.URL(), withToken(key))
	for _, word := range []string{"loop", "swarm", "loop", "swarm"} {
		f.key(t, fmt.Sprintf("edit bob --budget %d/day", f.spent(t, "bob")+left*callTokens))
		eventually(t, "the new budget", func() bool {
			return strings.Contains(allowed(t, bob, authz.WhoAmI), fmt.Sprintf(`"left":%d,`, left*callTokens))
		})
		f.bill.take()
		bob.Events = nil
		allowed(t, bob, "chat.send", `{"sessionKey":"`+rand.Text()+`","idempotencyKey":"`+rand.Text()+`","message":"word-`+word+`"}`)
		awaitEvent(t, bob, "chat", "this run was stopped, since your token budget for this day is spent")
		time.Sleep(5 * time.Second)
		over := len(f.bill.take()) - left
		t.Logf("%s: %d calls after the budget was spent", word, over)
		if over < 10 || over > 30 {
			t.Errorf("%s has made %d calls after its budget was spent", word, over)
		}
	}

	owner := connect(t, f.url(), paired("operator", admin))
	allowed(t, owner, "chat.send", `{"sessionKey":"agent:bob:telegram:direct:7","idempotencyKey":"channel","message":"word-loop"}`)
	awaitEvent(t, owner, "chat", `"runId":"channel"`, `"aborted"`)
	time.Sleep(2 * time.Second)
	t.Logf("a run from a channel: %d calls", len(f.bill.take()))
}
