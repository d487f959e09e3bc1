//go:build e2e

package e2e

import (
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"methodgate/internal/testrig/launch"
	"methodgate/internal/testrig/standin"
)

const unfinished = "The owner has to finish setting this agent up."

func send(t *testing.T, c *standin.Client, message string) standin.Frame {
	t.Helper()
	return call(t, c, "chat.send", fmt.Sprintf(`{"sessionKey":"main","message":%q,"idempotencyKey":%q}`, message, rand.Text()))
}

// A family is Alice and Bob, who share an agent on a gateway with its default settings, plugins and log.
type family struct {
	keyFile
	sidecar    *launch.Sidecar
	keys       map[string]string
	bobsTap    *tap
	alice, bob *standin.Client
}

func TestPeopleAreKeptApartByDefault(t *testing.T) {
	g := pricedGateway(t, "cheap", `{"logging":null,"plugins":null}`)
	h := &family{keyFile: g.keyFile(t), keys: map[string]string{}}
	h.shell(t, "openclaw agents add family --non-interactive --workspace $HOME/family")
	check(t, os.RemoveAll(g.home+"/family/BOOTSTRAP.md"))
	for _, name := range []string{"alice", "bob"} {
		h.keys[name] = h.key(t, "add "+name+" --scopes write --openai --agent family --sessions private")
	}
	h.sidecar = g.sidecar(t, h.env...)
	h.bobsTap = newTap(t, h.sidecar.Addr)
	h.connect(t)

	h.expectRefused(t, "agents.entries.family.tools.fs.workspaceOnly")
	allowed(t, h.bob, "chat.history", `{"sessionKey":"main"}`)
	if calls := g.bill.take(); len(calls) > 0 {
		t.Errorf("the model was called: %v", calls)
	}

	h.patch(t)
	h.connect(t) // the gateway closes its connections at a change of who may use commands
	h.expectBobLearnsNothing(t)
	h.expectNoScriptRuns(t)
	h.logTimeOfAnswers(t)

	// The very next message: the gateway has seen the edit, and need not have put it in force.
	owner := connect(t, g.url(), paired("operator", admin))
	sound := readFile(g.home + "/openclaw.json")
	writeFile(t, g.home+"/openclaw.json", regexp.MustCompile(`"workspaceOnly":\s*true`).ReplaceAllString(sound, `"workspaceOnly": false`))
	for !strings.Contains(allowed(t, owner, "config.get"), `"workspaceOnly":false`) {
		time.Sleep(time.Millisecond)
	}
	h.expectRefused(t, "agents.entries.family.tools.fs.workspaceOnly")
	writeFile(t, g.home+"/openclaw.json", sound)
	eventually(t, "the mended setting", func() bool { return send(t, h.bob, "word-again").OK })
	awaitEvent(t, h.bob, "chat", "heard-again", `"state":"final"`)

	writeFile(t, g.home+"/openclaw.json", strings.Replace(sound, "{", `{"typo":1,`, 1))
	time.Sleep(2 * time.Second) // for the gateway to see it
	contains(t, converse(t, h.bob, "main", "word-typo"), "heard-typo")
	writeFile(t, g.home+"/openclaw.json", sound)
	eventually(t, "the gateway to see the mended file", func() bool { return strings.Contains(allowed(t, owner, "config.get"), `"valid":true`) })

	h.expectNotesStayHers(t)
}

func (h *family) connect(t *testing.T) {
	h.alice = connect(t, h.sidecar.URL(), withToken(h.keys["alice"]))
	h.bob = connect(t, "ws://"+h.bobsTap.addr, withToken(h.keys["bob"]))
}

func (h *family) expectRefused(t *testing.T, setting string) {
	t.Helper()
	if answer := send(t, h.bob, "word-seek for=alicesecret"); answer.Error.Message != unfinished {
		t.Fatalf("Bob's message got %s", answer.Raw)
	}
	contains(t, expect(t, 403, "POST", "http://"+h.sidecar.Addr+"/v1/chat/completions", h.keys["bob"], completion("x", "a", false)), unfinished)
	logs(t, &h.sidecar.Stderr, setting)
	eventually(t, "the condition", func() bool {
		_, ready := fetch(t, "GET", "http://"+h.sidecar.Admin+"/readyz", "", "")
		return strings.Contains(ready, "agent_unsafe") && strings.Contains(ready, setting)
	})
}

// upload sends a file in a message, and returns the gateway's name for it.
func upload(t *testing.T, c *standin.Client, name, mediaType, content string) string {
	t.Helper()
	id := rand.Text()
	const params = `{"sessionKey":"files","message":"word-file","idempotencyKey":%q,"attachments":[{"type":"file","fileName":%q,"mimeType":%q,"content":%q}]}`
	allowed(t, c, "chat.send", fmt.Sprintf(params, id, name, mediaType, base64.StdEncoding.EncodeToString([]byte(content))))
	awaitReply(t, c, id)
	sources := regexp.MustCompile(`media://inbound/[^"\\ \]]+`).FindAllString(allowed(t, c, "chat.history", `{"sessionKey":"files"}`), -1)
	return sources[len(sources)-1]
}

// attach has the agent attach a file, and returns the answer to its download.
func attach(t *testing.T, c *standin.Client, path string) standin.Frame {
	t.Helper()
	session := rand.Text()
	converse(t, c, session, "word-give path="+path)
	var listing string
	eventually(t, "the attachment", func() bool {
		listing = allowed(t, c, "artifacts.list", `{"sessionKey":"`+session+`"}`)
		return strings.Contains(listing, "artifact_managed")
	})
	return call(t, c, "artifacts.download", `{"sessionKey":"`+session+`","artifactId":"`+field(t, listing, "id")+`"}`)
}

func (h *family) expectBobLearnsNothing(t *testing.T) {
	converse(t, h.alice, "main", "alicesecret-kite word-hello")
	hers := upload(t, h.alice, "diary.txt", "text/plain", "alicesecret-diary")
	converse(t, h.bob, "main", "word-seek for=alicesecret")
	converse(t, h.bob, "config", "word-read path="+h.home+"/openclaw.json")

	writeFile(t, h.home+"/family/list.csv", "a,b\n")
	contains(t, expect(t, 200, "GET", "http://"+h.sidecar.Addr+field(t, string(attach(t, h.bob, "list.csv").Payload), "url"), "", ""), "a,b")
	log := must(filepath.Glob("/tmp/openclaw*/openclaw-*.log"))[0]
	for _, path := range []string{log, h.home + "/state/media/inbound/" + filepath.Base(hers)} {
		contains(t, attach(t, h.bob, path).Error.Message, "outside the agent's workspace")
	}
	if leak := regexp.MustCompile(`.{0,200}(alicesecret-|` + token + `).{0,100}`).FindString(h.bobsTap.String()); leak != "" {
		t.Errorf("Bob received %s", leak)
	}
}

func (h *family) expectNoScriptRuns(t *testing.T) {
	link := func(source string) string {
		path := "/__openclaw__/assistant-media?sessionKey=files&source=" + source
		described := expect(t, 200, "GET", "http://"+h.sidecar.Addr+path+"&meta=1", h.keys["bob"], "")
		return path + "&agentId=family&mediaTicket=" + field(t, described, "mediaTicket")
	}
	script := link(upload(t, h.bob, "a.js", "text/javascript", "window.ran = 'yes'"))
	const svg = `<svg xmlns="http://www.w3.org/2000/svg"><text y="20">drawn</text><script href="%s"/></svg>`
	picture := link(upload(t, h.bob, "a.svg", "image/svg+xml", fmt.Sprintf(svg, strings.ReplaceAll(script, "&", "&amp;"))))
	opened := openPage(t, h.sidecar.Addr, "http://"+h.sidecar.Addr+picture)
	if got := opened.result("eval", `[document.documentElement.textContent, window.ran, window.origin].join()`); got != "drawn,,null" {
		t.Errorf("the picture, its script and its origin: got %q", got)
	}
}

// logTimeOfAnswers shows what the check adds to a turn. It asserts only that both keys get through.
func (h *family) logTimeOfAnswers(t *testing.T) {
	trusted := h.key(t, "add tess --scopes write --agent family --sessions private --trusted")
	eventually(t, "the new key", func() bool { return dial(t, h.sidecar.URL(), withToken(trusted)).Hello.OK })
	clients := map[string]*standin.Client{"checked": h.bob, "trusted": connect(t, h.sidecar.URL(), withToken(trusted))}
	times := map[string][]time.Duration{}
	for range 11 {
		for name, c := range clients {
			start := time.Now()
			answer := send(t, c, "word-timed")
			times[name] = append(times[name], time.Since(start))
			awaitReply(t, c, field(t, string(answer.Payload), "runId"))
			time.Sleep(300 * time.Millisecond) // the gateway is busy for a moment after a reply
		}
	}
	for name, all := range times {
		slices.Sort(all)
		t.Logf("%s: chat.send is answered in a median of %s", name, all[len(all)/2])
	}
}

func (h *family) expectNotesStayHers(t *testing.T) {
	zoe := h.key(t, "add zoe --scopes write --agent solo --sessions private")
	h.patch(t)
	converse(t, connect(t, h.sidecar.URL(), withToken(zoe)), "main", "word-note note=zoesecret")
	yan := h.key(t, "add yan --scopes write --agent solo --sessions private")
	eventually(t, "the new key", func() bool { return dial(t, h.sidecar.URL(), withToken(yan)).Hello.OK })
	newcomer := connect(t, h.sidecar.URL(), withToken(yan))
	contains(t, send(t, newcomer, "word-hi").Error.Message, "a new agent")
	contains(t, converse(t, connect(t, h.sidecar.URL(), withToken(zoe)), "next", "word-still"), "heard-still")

	h.key(t, "revoke zoe")
	contains(t, h.shell(t, "methodgate doctor --patch || true"), `keeps the notes of "zoe"`)
	contains(t, send(t, newcomer, "word-hi").Error.Message, "a new agent")

	h.key(t, "edit yan --agent fresh")
	h.patch(t)
	h.prompts.Reset()
	converse(t, connect(t, h.sidecar.URL(), withToken(yan)), "main", "word-hi")
	if strings.Contains(h.prompts.String(), "zoesecret") {
		t.Error("Zoe's note is in the next key's prompt")
	}
}
