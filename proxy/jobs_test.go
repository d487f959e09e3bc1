package proxy_test

import (
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/confine/people"
	"methodgate/proxy"
)

// jobOf returns the gateway's record of a user's job. tag has more members of its tag.
func jobOf(id, user string, enabled bool, tag string) string {
	return jobFor(id, prefixOf(user), enabled, fmt.Sprintf(`"user":%q%s`, user, tag))
}

func jobFor(id, prefix string, enabled bool, tag string) string {
	const record = `{"id":%q,"name":"Tea","description":%q,"enabled":%v,"configRevision":"r1","schedule":{"kind":"every"},"state":{},` +
		`"owner":{"accountId":"methodgate","sessionKey":"agent:shop:%s:job-%[1]s"},"payload":{"message":"secret of %[1]s"}}`
	return fmt.Sprintf(record, id, fmt.Sprintf("methodgate {\"person\":%q,%s}", prefix, tag), enabled, prefix)
}

const ownersJob = `{"id":"o","name":"Tea","enabled":true,"payload":{"message":"secret of the owner"}}`

// holdJob makes a record the gateway's one job, and tells the feed.
func (c *crowd) holdJob(action, record string) {
	c.say("cron.get", record)
	c.say("cron.update", record)
	c.feed.send(`{"type":"event","event":"cron","payload":{"action":"` + action + `","job":` + record + `}}`)
}

// updates returns how many times the sidecar has changed a job.
func (r *rig) updates() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return strings.Count(strings.Join(r.calls, ""), `"method":"cron.update"`)
}

// expectUpdate waits until the sidecar changes a job so.
func (r *rig) expectUpdate(texts ...string) {
	r.t.Helper()
	eventually(r.t, fmt.Sprint("an update with ", texts), func() bool {
		return !slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(r.lastCall("cron.update"), text) })
	})
}

func newJob(schedule string) string {
	return call("q", "cron.add", `{"name":"Tea","sessionTarget":"main","payload":{"message":"hi","model":"x/dear"},"schedule":`+schedule+`}`)
}

func TestAJobIsBuiltAfresh(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, ", jobs: 2")
	c.say("cron.add", jobOf("a", "al", true, ""))
	al, _ := c.join("al")
	al.send(newJob(`{"kind":"cron","expr":" 0,30  9 * * mon-fri","tz":"Europe/Berlin"}`))
	answer := al.text()
	contains(t, answer, `"ok":true`, `"description":""`, "secret of a")
	lacks(t, answer, prefixOf("al"), "methodgate")
	sent := c.lastCall("cron.add")
	contains(t, sent, `"sessionTarget":"session:agent:shop:`+prefixOf("al")+":job-", `"delivery":{"mode":"none"}`, `"failureAlert":false`,
		`"toolsAllow":["read","ls","write","edit","apply_patch","memory_search","memory_get"]`, `"expr":"0,30 9 * * mon-fri"`, `"enabled":true`)
	lacks(t, sent, "dear")
	if !c.called(`"method":"connect"`, `"scopes":["operator.admin"]`, "methodgate admin") {
		t.Error("the job was not made by the sidecar's own admin")
	}

	for schedule, want := range map[string]string{
		`{"kind":"every","everyMs":300000}`: `"ok":true`, `{"kind":"cron","expr":"*/5 * * * *"}`: `"ok":true`,
		`{"kind":"at","at":"2027-06-30T17:00:00Z"}`: `"ok":true`, `{"kind":"at","at":"soon"}`: "needs a time",
		`{"kind":"every","everyMs":299999}`: "at most every 5", `{"kind":"every","everyMs":"1e9"}`: "at most every 5",
		`{"kind":"cron","expr":"* 9 * * *"}`: "at most every 5", `{"kind":"cron","expr":"1,58 * * * *"}`: "at most every 5",
		`{"kind":"cron","expr":"*/7 * * * *"}`: "at most every 5", `{"kind":"cron","expr":"10-12 * * * *"}`: "at most every 5",
		`{"kind":"cron","expr":"0 * * * * *"}`: "five fields", `{"kind":"cron","expr":"@hourly"}`: "five fields",
		`{"kind":"cron","expr":"77 * * * *"}`: "five fields", `{"kind":"cron","expr":"0 9 * * *","tz":"a b"}`: "five fields",
		`{"kind":"on-exit"}`: "params.schedule.kind must be", `{}`: "needs a schedule",
	} {
		al.send(newJob(schedule))
		contains(t, al.text(), want)
	}
	al.send(call("q", "cron.add", `{"name":"Tea"}`), call("q", "cron.add", `{"name":"`+strings.Repeat("x", 201)+`","payload":{"text":"hi"}}`))
	contains(t, al.text(), "needs a name and a message")
	contains(t, al.text(), "200 bytes")

	c.say("cron.list", `{"jobs":[`+jobOf("a", "al", true, "")+","+jobOf("b", "al", false, "")+`]}`)
	al.send(newJob(`{"kind":"every","everyMs":300000}`))
	contains(t, al.text(), "You can keep 2 jobs")
	c.say("cron.list", "fail")
	al.ask("cron.list", "cannot be reached now")
	c.saw("request deny unfit_job cron.add")
}

func TestAPersonSeesAndTouchesOnlyTheirOwnJobs(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, ", jobs: 5")
	al, _ := c.join("al")
	bo, _ := c.join("bo")
	planted := strings.Replace(jobOf("p", "al", true, ""), `"accountId":"methodgate"`, `"accountId":"default"`, 1)
	elsewhere := strings.Replace(jobOf("e", "al", true, ""), "agent:shop:", "agent:main:", 1)
	others := []string{ownersJob, jobOf("b", "bo", true, ""), planted}
	c.say("cron.list", `{"jobs":[`+strings.Join(others, ",")+","+elsewhere+","+jobOf("a", "al", true, "")+`],"total":5}`)
	c.say("cron.status", `{"enabled":true,"storePath":"/secret","jobs":5}`)
	al.send(req("q", "cron.list"))
	listing := al.text()
	contains(t, listing, "secret of a", `"total":1`)
	lacks(t, strings.Replace(listing, "secret of a", "", 1), "secret")
	al.ask("cron.status", `{"enabled":true,"triggersEnabled":false,"jobs":1,`)

	for _, record := range others {
		c.holdJob("updated", record)
		for _, method := range []string{"cron.get", "cron.update", "cron.remove", "cron.run", "cron.runs"} {
			al.send(call("q", method, `{"id":"x"}`))
			contains(t, al.text(), "You have no such job.")
		}
	}
	if c.called(`"method":"cron.remove"`) || c.called(`"method":"cron.run`) || c.updates() > 0 {
		t.Error("another's job was touched")
	}
	c.holdJob("finished", jobOf("a", "al", true, ""))
	contains(t, al.text(), `"event":"cron"`, "secret of a")
	contains(t, bo.text(), `"event":"cron"`, "secret of b")
	bo.ask(authz.WhoAmI, `"user":"bo"`)

	c.SetPolicy(boundPolicy(perUser))
	al.ask("cron.list", "a key with no jobs")
}

func TestAJobRestsWhileItsPersonCouldNotChat(t *testing.T) {
	t.Parallel()
	const jobs = ", jobs: 1, user_budget: 100/month"
	const rests, goesOn = `\"resting\":true}","enabled":false`, `\"al\"}","enabled":true`
	for cause, begin := range map[string]func(*crowd){
		"blocked": func(c *crowd) { c.SetPolicy(boundPolicy(perUser + jobs + ", users: [{match: al, blocked: true}]")) },
		"expired": func(c *crowd) { c.SetPolicy(boundPolicy(perUser + jobs + ", expires: 2020-01-01")) },
		"revoked": func(c *crowd) { c.SetPolicy(policyOf(authz.Config{}, "{}")) },
		"no jobs": func(c *crowd) { c.SetPolicy(boundPolicy(perUser)) },
		"no chat": func(c *crowd) { c.SetPolicy(boundPolicy(perUser + jobs + ", deny: [chat.send]")) },
		"spent":   func(c *crowd) { c.emit("session.message", "al", `"message":`+reply("m", 100)) },
		"unsafe": func(c *crowd) {
			c.say("config.get", `{"valid":true,"configRevisionHash":"open","appliedConfigHash":"open","config":{}}`)
			c.SetPolicy(c.Policy())
		},
	} {
		t.Run(cause, func(t *testing.T) {
			t.Parallel()
			c := newCrowd(t, proxy.Config{}, jobs)
			c.expectSpent(0)
			al, _ := c.join("al")
			c.holdJob("added", jobOf("a", "al", true, ""))
			al.text()
			begin(c)
			c.expectUpdate(rests, `"expectedConfigRevision":"r1"`)

			c.say("config.get", "")
			if cause == "revoked" || cause == "expired" {
				return // the feed has ended
			}
			c.holdJob("updated", jobOf("a", "al", false, `,"resting":true`))
			c.SetPolicy(boundPolicy(perUser + ", jobs: 1, models: [a/b]"))
			c.expectUpdate(goesOn, `"model":"a/b"`)
		})
	}
}

func TestAPausedJobStaysPausedAndARunThatSlipsThroughIsStopped(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, ", jobs: 1, users: [{match: bo, blocked: true}]")
	al, _ := c.join("al")
	c.holdJob("added", jobOf("a", "al", false, ""))
	al.text()
	start := func(user, id string) {
		c.feed.send(`{"type":"event","event":"sessions.changed","payload":{"phase":"start","sessionKey":"agent:shop:` + prefixOf(user) + ":job-" + id + `"}}`)
	}
	start("al", "a")
	c.holdJob("added", jobOf("b", "bo", true, ""))
	start("bo", "b")
	eventually(t, "the stop", func() bool { return c.called("sessions.abort", "job-b") })
	c.expectUpdate(`"id":"b"`)
	if c.called("sessions.abort", "job-a") || c.called("cron.update", `"id":"a"`) {
		t.Error("Al's job was touched")
	}

	c.describe("agent:shop:"+prefixOf("al")+":job-a", `{"permissionMode":"full"}`)
	start("al", "a")
	eventually(t, "the stop in a widened session", func() bool { return c.called("sessions.abort", "job-a") })
}

func TestJobsOfARevokedKeyRestAfterARestart(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	newCrowd(t, proxy.Config{StateDir: dir}, ", jobs: 1").expectSpent(0)
	record := jobOf("a", "al", true, "")
	r := newRig(t, proxy.Config{StateDir: dir, UpstreamToken: gatewayToken}, func(r *rig) {
		r.say("cron.list", `{"jobs":[`+record+","+ownersJob+`]}`)
		r.say("cron.get", record)
	})
	r.expectUpdate(`"id":"a"`, `"enabled":false`)
}

func TestAJobFollowsItsPersonsSignIn(t *testing.T) {
	t.Parallel()
	p := newProvider(t)
	p.set("s1", "al@example.com")
	config := officeConfig(t, p, 300*time.Millisecond)
	o := office{newCrowd(t, config, staff+", jobs: 1"), p, config}
	o.expectSpent(0)
	signedIn := func(subject string, confirmed time.Duration) string {
		id := "\xff" + p.issuer() + "\x00" + subject
		tag := fmt.Sprintf(`"sign_in":%q,"confirmed":%d`, base64.StdEncoding.EncodeToString([]byte(id)), time.Now().Add(-confirmed).Unix())
		return jobFor(subject, people.New(authz.HashKey("k"), id).String(), true, tag)
	}

	// Another replica has confirmed this one lately, and then has stopped doing so.
	o.holdJob("added", signedIn("s2", time.Hour))
	o.signIn("s1")
	o.holdJob("added", signedIn("s1", 2*time.Hour))
	o.expectUpdate(`"id":"s1"`, `"enabled":true`)
	o.holdJob("updated", signedIn("s1", time.Second))
	p.change(func() { p.revokeAll("s1") })
	o.expectUpdate(`"id":"s1"`, `"enabled":false`)
	if o.called("cron.get", `"id":"s2"`) {
		t.Error("a job that another replica vouches for was touched")
	}
	o.holdJob("removed", signedIn("s1", 0))
	o.holdJob("updated", signedIn("s2", 5*time.Hour))
	o.expectUpdate(`"id":"s2"`, `"enabled":false`)
}

func TestAKeyBesidePeopleSeesNoJobOfTheirs(t *testing.T) {
	t.Parallel()
	withWall := func(more string) *authz.Policy {
		const keys = "keys: [{name: k, hash: '%s', scopes: [operator.write], agent: shop, sessions: private%s}, {name: w, hash: '%s', scopes: [operator.read]}]"
		return policyOf(authz.Config{Profile: authz.Auto}, fmt.Sprintf(keys, authz.HashKey("k"), more, authz.HashKey("w")))
	}
	r := newRig(t, proxy.Config{UpstreamToken: gatewayToken, Policy: withWall(", jobs: 1")})
	wall, gateway, _, _ := r.login("w")
	wall.ask("cron.list", "FORBIDDEN")
	wall.ask("cron.get", "FORBIDDEN")

	r.SetPolicy(withWall(""))
	wall.send(req("q", "cron.list"))
	gateway.text()
	gateway.send(result("q", `{"jobs":[`+jobOf("a", "al", false, "")+","+ownersJob+`]}`))
	listing := wall.text()
	contains(t, listing, "secret of the owner", "A person's job")
	lacks(t, listing, "secret of a", prefixOf("al"))
}
