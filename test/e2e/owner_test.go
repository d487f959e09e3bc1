//go:build e2e

package e2e

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/testrig/launch"
	"methodgate/internal/testrig/standin"
)

const (
	sidecarAddr = "127.0.0.1:18788"
	sidecarURL  = "ws://" + sidecarAddr
	ownersPage  = "http://" + sidecarAddr + "/methodgate/owner"
	aJob        = `{"name":"tea","payload":{"message":"word-tea"},"schedule":{"kind":"every","everyMs":3600000}}`
)

// An owner has a shell with a home folder and the gateway's token, and no openclaw command.
type owner struct {
	*gateway
	folder  string
	sidecar *launch.Process
	posted  launch.Output // to their webhook
	webhook string
	keys    map[string]string
}

func (o *owner) environment() []string {
	return []string{"HOME=" + o.folder, "PATH=" + filepath.Dir(o.binary) + ":/usr/bin:/bin", "OPENCLAW_GATEWAY_TOKEN=" + token}
}

// try returns all that a line prints.
func (o *owner) try(t *testing.T, line string) (string, error) {
	cmd := exec.CommandContext(soon(t), "bash", "-ec", line)
	cmd.Dir, cmd.Env = o.folder, o.environment()
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func (o *owner) run(t *testing.T, line string) string {
	t.Helper()
	out, err := o.try(t, line)
	if err != nil {
		t.Fatalf("%s: %v\n%s", line, err, out)
	}
	return out
}

// follow runs a line of the manual's page for the owner.
func (o *owner) follow(t *testing.T, with string) string {
	t.Helper()
	return o.run(t, lineOf("docs/owner.md", with))
}

func (o *owner) serve(t *testing.T, more ...string) {
	if o.sidecar != nil {
		o.sidecar.Stop()
		lacks(t, o.sidecar.Stderr.String(), "hooksecret")
	}
	cmd := exec.CommandContext(context.WithoutCancel(t.Context()), o.binary)
	cmd.Env = append(o.environment(), more...)
	o.sidecar = must(launch.Run(cmd))
	logs(t, &o.sidecar.Stderr, "the one in your config folder", "listening")
	awaitCounting(t, &launch.Sidecar{Admin: "127.0.0.1:9788"})
}

func (o *owner) as(t *testing.T, name string) (c *standin.Client) {
	eventually(t, name+" to get in", func() bool { c = dial(t, sidecarURL, withToken(o.keys[name])); return c.Hello.OK })
	return c
}

func keyIn(text string) string { return regexp.MustCompile(`mg_[\w.-]+`).FindString(text) }

func TestTheOwnersDay(t *testing.T) {
	if !isAlone(t) {
		return
	}
	if midnight := time.Until(time.Now().Truncate(24 * time.Hour).Add(24 * time.Hour)); midnight < 6*time.Minute {
		time.Sleep(midnight) // when budgets renew
	}
	g := pricedGateway(t, "cheap", `{"logging":null,"plugins":null,"agents":{"defaults":{"heartbeat":null}}}`)
	o := &owner{gateway: g, folder: t.TempDir(), keys: map[string]string{}}
	receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(&o.posted, r.Body) }))
	defer receiver.Close()
	o.webhook = "METHODGATE_NOTIFY_URL=" + receiver.URL + "/hooksecret"
	defer func() {
		if o.sidecar != nil && o.sidecar.Stop() >= 0 && t.Failed() {
			t.Log(&o.sidecar.Stderr)
		}
	}()

	o.testInvite(t)
	o.testTopUp(t)
	o.testSeeing(t)
	o.testLettingGo(t)
	o.testMoving(t)
	o.testACrowdOnThePage(t)
}

func (o *owner) testInvite(t *testing.T) {
	invite := lineOf("README.md", "invite alice")
	config := readFile(o.home + "/openclaw.json")
	workspace := field(t, allowed(t, connect(t, o.url(), paired("operator", admin)), "agents.list"), "workspace")
	out, _ := o.try(t, invite)
	contains(t, out, "add --yes")

	term := terminal{t, t.TempDir() + "/tmux"}
	term.tmux(slices.Concat([]string{"new-session", "-d", "-x", "200", "-y", "150", "env", "-i"}, o.environment(), []string{"bash", "--norc"})...)
	defer term.tmux("kill-server")
	term.say(invite)
	term.await("Go on? [y/N]")
	term.say("no")
	term.await("nothing is changed")
	if readFile(o.home+"/openclaw.json") != config || len(must(os.ReadDir(o.folder))) > 0 {
		t.Error("something is changed without a yes")
	}

	// The policy cannot be saved, after the gateway has been changed.
	out, _ = o.try(t, invite+" --yes --file missing/policy.yaml")
	contains(t, out, "the gateway's settings are as they were")
	lacks(t, readFile(o.home+"/openclaw.json"), "ownerAllowFrom")

	term.say("clear; " + invite)
	term.await("Go on? [y/N]")
	term.say("yes")
	term.await("#token=mg_")
	screen := term.tmux("capture-pane", "-p")
	contains(t, screen, "set commands.ownerAllowFrom", "agent: alice\n", "jobs: 10")
	o.keys["alice"] = keyIn(screen)
	out, _ = o.try(t, invite+" --yes")
	contains(t, out, "nothing is changed")
	contains(t, allowed(t, connect(t, o.url(), paired("operator", admin)), "agents.list"), `"defaultId":"main"`, `"workspace":"`+workspace+`"`)

	o.serve(t)
	ui := openPage(t, sidecarAddr, regexp.MustCompile(`http://\S+`).FindString(screen))
	ui.chat("alicesecret word-hello", "heard-hello")
	ui.quit()

	o.keys["bob"] = keyIn(o.run(t, lineOf("docs/owner.md", "invite bob")+" --yes"))
	converse(t, o.as(t, "bob"), "main", "bobsecret word-hi")
	o.run(t, "methodgate key add staff --for chat --agent team --sessions per-user --user-budget 2k/day --jobs 1")
	contains(t, o.run(t, "methodgate doctor --fix --yes"), "ok      people of agent team")
	for name, user := range map[string]string{"ben": "ben@example.com", "cy": "cy@example.com", "eve": "<img src=x onerror=alert(1)> @channel"} {
		o.keys[name] = keyIn(o.run(t, "methodgate token staff '"+user+"'"))
	}
}

func (o *owner) testTopUp(t *testing.T) {
	o.serve(t, o.webhook)
	o.run(t, "methodgate key edit alice --budget '$0.035/day'")
	alice, ben := o.as(t, "alice"), o.as(t, "ben")
	eventually(t, "her budget", func() bool { return strings.Contains(allowed(t, alice, authz.WhoAmI), "0.035") })
	allowed(t, alice, "cron.add", aJob)
	for range 3 {
		converse(t, alice, "main", "alicesecret word-more")
	}
	logs(t, &o.posted, `"key":"alice","percent":80`)
	lacks(t, o.posted.String(), `"percent":100`)
	converse(t, alice, "main", "word-last")

	for _, name := range []string{"ben", "ben", "cy", "eve", "eve"} {
		converse(t, o.as(t, name), "main", name+"secret word-hi")
	}
	allowed(t, ben, "cron.add", aJob)
	allowed(t, o.as(t, "cy"), "cron.add", aJob)
	logs(t, &o.posted, `"key":"alice","percent":100`, `"user":"ben@example.com","percent":100`, `@channel","percent":100`, "＠channel")
	logs(t, &o.sidecar.Stderr, `"100% of a budget is spent" key=staff user=ben@example.com`)
	metrics := expect(t, 200, "GET", "http://127.0.0.1:9788/metrics", "", "")
	contains(t, metrics, `methodgate_users_past_budget{key="staff",percent="100"} 2`)
	lacks(t, metrics+expect(t, 200, "GET", "http://127.0.0.1:9788/readyz", "", ""), "ben@")

	// Neither a restart nor a top-up has anything told again.
	told := o.posted.String()
	o.serve(t, o.webhook)
	for name, line := range map[string]string{"alice": "topup alice", "ben": "topup staff"} {
		c := o.as(t, name)
		contains(t, send(t, c, "word-refused").Error.Message, "is spent")
		bill := o.run(t, "methodgate usage --csv")
		o.follow(t, line)
		if o.run(t, "methodgate usage --csv") != bill {
			t.Error("a top-up has changed the bill")
		}
		eventually(t, "the top-up", func() bool { return strings.Contains(allowed(t, c, authz.WhoAmI), "top_up") })
		converse(t, c, "main", "word-on")
	}
	contains(t, send(t, o.as(t, "eve"), "word-refused").Error.Message, "is spent")
	lacks(t, o.sidecar.Stderr.String(), "of a budget is spent")
	if now := o.posted.String(); now != told {
		t.Errorf("it has posted %s", strings.TrimPrefix(now, told))
	}
	hers := openPage(t, sidecarAddr, "http://"+sidecarAddr+"/#token="+o.keys["alice"])
	hers.command("clickText", "Account")
	hers.shows("with a top-up of $2")
	hers.quit()
}

func (o *owner) testSeeing(t *testing.T) {
	contains(t, o.follow(t, "methodgate usage"), "$0.035/day +$2", "2k/day +50k")
	contains(t, o.run(t, "methodgate usage --by model"), "anthropic/cheap")
	contains(t, o.run(t, "methodgate usage --by day"), time.Now().UTC().Format(time.DateOnly))
	o.keys["owner"] = keyIn(o.follow(t, "key add owner"))
	o.as(t, "owner")
	o.as(t, "bob")
	contains(t, o.run(t, "OWNER_KEY="+o.keys["owner"]+"\n"+lineOf("docs/owner.md", "v1/usage")), `"ok":true`, `"user":"ben@example.com"`)

	ui := openPage(t, sidecarAddr, ownersPage+"#token="+o.keys["bob"])
	ui.shows("This page cannot be shown")
	ui.command("goto", ownersPage+"#token="+o.keys["owner"])
	ui.shows("All is well.")
	ui.command("reload", "yes")
	ui.shows("<img src=x onerror=alert(1)> @channel")
	ui.shows("chat.send: your token budget for this day is spent")
	ui.shows(fmt.Sprintf("%d,%03d tokens in", o.reported.Load()/1000, o.reported.Load()%1000))
	if got, want := ui.result("download", "Download the CSV"), o.run(t, "methodgate usage --csv 2>/dev/null"); got != want {
		t.Errorf("the page gives\n%s\nand the command\n%s", got, want)
	}
	const foreign = `document.images.length + performance.getEntriesByType("resource").filter((r) => !r.name.startsWith(origin)).length`
	if got := ui.result("eval", foreign+` + location.hash`); got != "0" {
		t.Errorf("pictures, things from elsewhere, and the address's end: %s", got)
	}

	// By keyboard alone: search, sort by name, and open the first.
	ui.command("reload", "yes")
	ui.shows("All is well.")
	for key := range strings.FieldsSeq("Tab Tab Tab e x a Tab Enter Tab Tab Tab Tab Tab Tab Enter") {
		ui.command("press", key)
	}
	ui.shows("2 of 2")
	ui.shows("methodgate topup --user ben@example.com staff 50k")
	o.run(t, "methodgate topup --user ben@example.com staff 50k")

	ui.command("width", "375")
	ui.command("scheme", "dark")
	ui.command("fill", "#search = ")
	ui.command("clickText", "alice")
	ui.shows("methodgate key edit --budget '$0.07/day' alice")
	o.run(t, "methodgate key edit --budget '$0.07/day' alice")
	ui.look("owner-phone")
	if got := ui.result("eval", "document.documentElement.scrollWidth <= innerWidth"); got != "true" {
		t.Error("on a phone the page scrolls sideways")
	}
	ui.command("eval", `document.querySelector("#month").focus()`)
	ui.command("press", "ArrowDown")
	ui.shows("$0.00 and 0 tokens in")
	ui.quit()
}

// holding returns the files of the gateway's that have a text.
func (o *owner) holding(t *testing.T, text string) string {
	return o.run(t, "grep -rlaF "+text+" "+o.home+" || true")
}

func (o *owner) testLettingGo(t *testing.T) {
	things := func() string {
		c := connect(t, o.url(), paired("operator", admin))
		return allowed(t, c, "sessions.list", `{"archived":"all"}`) + allowed(t, c, "cron.list", `{"includeDisabled":true}`) + allowed(t, c, "device.pair.list")
	}
	converse(t, o.as(t, "alice"), "helpers", "word-spawn")
	eventually(t, "the sub-agent", func() bool {
		return strings.Contains(allowed(t, o.as(t, "alice"), "chat.history", `{"sessionKey":"helpers"}`), "heard-child")
	})
	for _, line := range []string{"purge alice --yes", "purge staff"} {
		if out, err := o.try(t, lineOf("docs/owner.md", line)); err == nil {
			t.Errorf("%s works for someone who is still here:\n%s", line, out)
		}
	}

	contains(t, o.follow(t, "key revoke"), "methodgate purge alice")
	contains(t, o.follow(t, "purge alice"), "job ", ":subagent:", "device ", "Nothing is deleted")
	contains(t, things(), "agent:alice:", "methodgate key alice")
	bill := o.run(t, "methodgate usage --csv")
	hers := o.follow(t, "purge alice --yes")
	contains(t, o.follow(t, "purge alice --yes"), "lists no conversation")
	o.follow(t, "user block")
	his := o.follow(t, "purge staff")

	left := things()
	contains(t, left, "agent:bob:", "cy@example.com", "methodgate key bob", "methodgate key staff")
	for _, gone := range []string{"agent:alice:", "methodgate key alice", "ben@example.com"} {
		lacks(t, left, gone)
	}
	if after := o.run(t, "methodgate usage --csv"); after != bill {
		t.Errorf("the bill was\n%s\nand is\n%s", bill, after)
	}

	// The gateway holds what purge says that it does, until the owner does as it says.
	contains(t, o.holding(t, "alicesecret"), "/agents/alice/")
	contains(t, o.holding(t, "bensecret"), "/agents/team/")
	atGateway := keyFile{gateway: o.gateway}
	atGateway.shell(t, regexp.MustCompile(`openclaw agents delete .*`).FindString(hers)+"\nrm -r $HOME/.Trash")
	o.process.Stop()
	atGateway.shell(t, "STATE=$OPENCLAW_STATE_DIR\n"+regexp.MustCompile(`(?s)cd "\$STATE.*db.close\(\)"`).FindString(his))
	if found := o.holding(t, "alicesecret") + o.holding(t, "bensecret") + o.run(t, "find "+o.home+" -name '*.deleted.*'"); found != "" {
		t.Errorf("the gateway still has\n%s", found)
	}
	logs(t, &o.posted, `"state":"began"`)
	o.start(t)
	logs(t, &o.posted, `"state":"ended"`)
	contains(t, allowed(t, o.as(t, "cy"), "chat.history", `{"sessionKey":"main"}`), "cysecret")

	again := o.run(t, lineOf("README.md", "invite alice")+" --yes")
	contains(t, again, "agent: alice-2")
	o.keys["alice"] = keyIn(again)
	converse(t, o.as(t, "alice"), "main", "word-new")
}

func (o *owner) testMoving(t *testing.T) {
	o.follow(t, "tar -czf")
	converse(t, o.as(t, "bob"), "main", "word-since")
	o.sidecar.Stop()
	bill := o.run(t, "methodgate usage --csv")

	elsewhere := t.TempDir()
	o.run(t, "mv methodgate-backup.tar.gz "+elsewhere)
	first := o.folder
	o.folder = elsewhere
	defer func() { o.folder = first }()
	o.follow(t, "tar -xzf")
	o.follow(t, "methodgate doctor")
	o.serve(t)
	contains(t, allowed(t, o.as(t, "bob"), "chat.history", `{"sessionKey":"main"}`), "bobsecret")
	eventually(t, "the same bill", func() bool { return o.run(t, "methodgate usage --csv") == bill })
	o.sidecar.Stop()
}
