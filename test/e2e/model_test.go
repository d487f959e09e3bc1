//go:build e2e

package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"methodgate/internal/testrig/launch"
)

// callTokens is what the mock model reports for each call: 600 of input, 400 cached and 10 of output.
const callTokens = 1010

// mockModel says which agent it is, by the workspace in its prompt, and repeats the last
// word that starts with "word-". Some words do more:
//
//	endless   it never stops
//	torrent   the same, at some 10,000 tokens a second
//	slow      it waits for three seconds first
//	long      it writes 2 kB, in 100 parts
//	silent    it replies NO_REPLY
//	nousage   it reports no usage
//	billed    it reports a cost of $0.25
//	gratis    it reports a cost of $0
//	think     it reports 2,000 tokens of reasoning beside its output
//	spawn     it starts a sub-agent
//	loop      it reads a file again and again, a call each time
//	swarm     it starts a sub-agent that does so, and then does so itself
//	ask       it asks about the text after "about=", and repeats the answer
//	list      it writes the text after "item=" to list.csv
//	note      it writes the text after "note=" to AGENTS.md
//	give      it attaches the file after "path="
//	seek      it searches all sessions for the text after "for=", and repeats what it finds
//	read      it reads the file after "path=", or AGENTS.md, and repeats what it finds
func (g *gateway) mockModel(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodPost { // the scheduler asks whether a local model is up
		return
	}
	prompt := string(must(io.ReadAll(r.Body)))
	fmt.Fprintln(g.prompts, prompt)
	last := func(pattern, otherwise string) string {
		found := regexp.MustCompile(pattern).FindAllStringSubmatch(prompt, -1)
		if found == nil {
			return otherwise
		}
		return found[len(found)-1][1]
	}
	word := last(`word-(\w+)`, "")
	reply := "I-am-main " + secret
	if strings.Contains(prompt, "workspaces/shop") {
		reply = "I-am-shop"
	}
	reply += " heard-" + word
	result, afterTool := toolResult(prompt)
	var asked struct{ Model string }
	_ = json.Unmarshal([]byte(prompt), &asked) // or it names none
	made := modelCall{model: asked.Model, word: word, hasTools: strings.Contains(prompt, `"tools":[`)}
	made.tokens = len(inlinePicture.ReplaceAllString(prompt, strings.Repeat("x", 6000))) / 4
	defer func() { g.bill.add(made) }()
	title := "A title"
	if word == "" && strings.Contains(prompt, "the lake at dawn") { // for the README's picture
		title, reply = "The lake at dawn", "Here it is, just before the sun comes up.\nMEDIA:chart.png"
	}
	if !made.hasTools { // a title, or a recap
		word, reply = "", title
	}

	w.Header().Set("Content-Type", "text/event-stream")
	send := func(members string) {
		fmt.Fprintf(w, `data: {"id":"c","object":"chat.completion.chunk","model":"m",%s}`+"\n\n", members)
		w.(http.Flusher).Flush()
	}
	delta := func(members, finish string) {
		send(`"choices":[{"index":0,"delta":{"role":"assistant",` + members + `},"finish_reason":` + finish + `}]`)
	}
	say := func(text string) {
		made.tokens += len(text) / 4
		delta(`"content":`+string(must(json.Marshal(text))), "null")
	}
	callTool := func(name, arguments string) {
		if !strings.Contains(prompt, `"name":"`+name+`"`) {
			name, arguments = "tool_call", fmt.Sprintf(`{"id":%q,"args":%s}`, name, arguments)
		}
		delta(fmt.Sprintf(`"tool_calls":[{"index":0,"id":"t","type":"function","function":{"name":%q,"arguments":%q}}]`, name, arguments), `"tool_calls"`)
	}
	if word == "slow" {
		time.Sleep(3 * time.Second)
	}
	switch {
	case word == "read" && !afterTool:
		callTool("read", fmt.Sprintf(`{"path":%q}`, last(`path=([\w/.-]+)`, "AGENTS.md")))
	case word == "seek" && !afterTool:
		callTool("sessions_search", fmt.Sprintf(`{"query":%q}`, last(`for=(\w+)`, "")))
	case word == "note" && !afterTool:
		callTool("write", fmt.Sprintf(`{"path":"AGENTS.md","content":%q}`, last(`note=(\w+)`, "")))
	case word == "swarm" && !afterTool:
		callTool("sessions_spawn", `{"task":"word-loop"}`)
	case word == "loop", word == "swarm":
		callTool("read", fmt.Sprintf(`{"path":"page-%d.txt"}`, len(prompt)))
	case word == "ask" && !afterTool:
		const question = `{"questions":[{"id":"colour","header":"Colour","question":"Which colour for %s?","options":[{"label":"Blue"},{"label":"Green"}]}]}`
		callTool("ask_user", fmt.Sprintf(question, last(`about=(\w+)`, "")))
	case word == "list" && !afterTool:
		callTool("write", fmt.Sprintf(`{"path":"list.csv","content":%q}`, "item\n"+last(`item=(\w+)`, "")+"\n"))
	case word == "spawn" && !afterTool:
		callTool("sessions_spawn", `{"task":"word-child"}`)
	default:
		switch word {
		case "silent":
			reply = "NO_REPLY"
		case "give":
			reply += "\nMEDIA:" + last(`path=([\w/.-]+)`, "")
		case "read", "seek", "ask":
			reply += " " + result[:min(len(result), 500)]
		}
		say(reply)
		for i := 0; word == "endless" && i < 600 && r.Context().Err() == nil; i++ {
			say(" more")
			time.Sleep(100 * time.Millisecond)
		}
		for i := 0; word == "torrent" && i < 600 && r.Context().Err() == nil; i++ {
			say(strings.Repeat(fmt.Sprint(" torrent", i), 400))
			time.Sleep(100 * time.Millisecond)
		}
		for i := 0; word == "long" && i < 100; i++ {
			say(" twenty bytes a part.")
			time.Sleep(5 * time.Millisecond)
		}
		delta(`"content":""`, `"stop"`)
	}
	if word != "nousage" && r.Context().Err() == nil {
		g.reported.Add(callTokens)
		made.reported = true
		more := map[string]string{"billed": `"cost":0.25,`, "gratis": `"cost":0,`, "think": `"completion_tokens_details":{"reasoning_tokens":2000},`}
		send(`"choices":[],"usage":{` + more[word] + `"prompt_tokens":1000,"prompt_tokens_details":{"cached_tokens":400},"completion_tokens":10,"total_tokens":1010}`)
	}
	fmt.Fprint(w, "data: [DONE]\n\n")
}

var inlinePicture = regexp.MustCompile(`base64,[\w+/=]+`)

// A modelCall is one line of the provider's own bill.
type modelCall struct {
	model, word string
	tokens      int // as many as it really took, whatever it has reported
	hasTools    bool
	reported    bool
}

type bill struct {
	sync.Mutex
	calls []modelCall
}

func (b *bill) add(made modelCall) {
	b.Lock()
	defer b.Unlock()
	b.calls = append(b.calls, made)
}

// take returns the calls since the last time.
func (b *bill) take() []modelCall {
	b.Lock()
	defer b.Unlock()
	taken := b.calls
	b.calls = nil
	return taken
}

// pricedGateway has the gateway's defaults, and a provider whose name turns more of them on. A call
// of cheap costs $0.0074, one of dear a hundred times that, and one of plain, whose cache has no price of its own, $0.011.
// The price of local is written as 0, and free has none.
func pricedGateway(t testing.TB, primary string, more ...string) *gateway {
	g := newGateway(t, current)
	g.prompts = new(launch.Output)
	g.reported = new(atomic.Int64)
	server := httptest.NewServer(http.HandlerFunc(g.mockModel))
	t.Cleanup(server.Close)
	model := func(id, cost string) string {
		return `{"id":"` + id + `","name":"` + id + `","input":["text","image"],"contextWindow":2000000,"maxTokens":4096,` + cost + `"compat":{"supportsUsageInStreaming":true}}`
	}
	models := model("cheap", `"cost":{"input":10,"output":100,"cacheRead":1,"cacheWrite":0},`) + "," +
		model("dear", `"cost":{"input":1000,"output":10000,"cacheRead":100,"cacheWrite":0},`) + "," + model("free", "") + "," +
		model("plain", `"cost":{"input":10,"output":100},`) + "," + model("local", `"cost":{"input":0,"output":0},`)
	config := `{"plugins":{"enabled":true,"allow":["memory-core"]},"agents":{"defaults":{"model":{"primary":"anthropic/` + primary + `"}}},
		"models":{"providers":{"anthropic":{"baseUrl":"` + server.URL + `/v1","apiKey":"x","api":"openai-completions","models":[` + models + `]}}}}`
	return g.configure(t, `"trustedProxies":[]`, append([]string{config}, more...)...).start(t)
}

// shell runs lines of the manual, with the key file's settings.
func (f keyFile) shell(t testing.TB, script string) string {
	t.Helper()
	cmd := exec.CommandContext(soon(t), "bash", "-c", "set -eo pipefail\nopenclaw() { node \"$OPENCLAW\" \"$@\"; }\n"+script)
	cmd.Env = slices.Concat(f.gateway.env(f.home), f.env, []string{
		"PATH=" + filepath.Dir(f.binary) + ":" + installed("node/bin") + ":/usr/bin:/bin",
		"METHODGATE_UPSTREAM=" + f.url(), "OPENCLAW=" + installed(string(current), "node_modules/openclaw/openclaw.mjs"),
	})
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return string(out)
}

// patch has the gateway set up as doctor says, and waits until that has taken effect.
func (f keyFile) patch(t testing.TB) {
	t.Helper()
	f.shell(t, "methodgate doctor --patch | openclaw config patch --stdin")
	missing := ""
	defer func() {
		if t.Failed() {
			t.Log(missing)
		}
	}()
	eventually(t, "the new settings", func() bool {
		missing = f.shell(t, "methodgate doctor --patch 2>&1 || true; methodgate doctor || true")
		return strings.Contains(missing, "needs.\n{}\n") && !strings.Contains(missing, "not in force yet")
	})
}

// lineOf returns the first command of a page that has some words.
func lineOf(page, with string) string {
	return regexp.MustCompile(`(?m)^.*`+with+`.*$`).FindAllString(strings.Join(blocks(page, "sh"), ""), 1)[0]
}

// toolResult returns what a tool gave, if that came after the last word.
func toolResult(prompt string) (string, bool) {
	var request struct {
		Messages []struct {
			Role    string
			Content json.RawMessage
		}
	}
	_ = json.Unmarshal([]byte(prompt), &request) // or it has none
	for _, message := range slices.Backward(request.Messages) {
		if message.Role == "tool" {
			return string(message.Content), true
		}
		if strings.Contains(string(message.Content), "word-") {
			break
		}
	}
	return "", false
}
