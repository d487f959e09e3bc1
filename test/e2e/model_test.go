//go:build e2e

package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"
)

// callTokens is what the mock model reports for each call: 600 of input, 400 cached and 10 of output.
const callTokens = 1010

// mockModel says which agent it is, by the workspace in its prompt, and repeats the last
// word that starts with "word-". Some words do more:
//
//	endless   it never stops
//	slow      it waits for three seconds first
//	long      it writes 2 kB, in 100 parts
//	silent    it replies NO_REPLY
//	nousage   it reports no usage
//	spawn     it starts a sub-agent
//	read      it reads the file after "path=", or AGENTS.md, and repeats what it finds
func (g *gateway) mockModel(w http.ResponseWriter, r *http.Request) {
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

	w.Header().Set("Content-Type", "text/event-stream")
	send := func(members string) {
		fmt.Fprintf(w, `data: {"id":"c","object":"chat.completion.chunk","model":"m",%s}`+"\n\n", members)
		w.(http.Flusher).Flush()
	}
	delta := func(members, finish string) {
		send(`"choices":[{"index":0,"delta":{"role":"assistant",` + members + `},"finish_reason":` + finish + `}]`)
	}
	say := func(text string) { delta(`"content":`+string(must(json.Marshal(text))), "null") }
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
	case word == "spawn" && !afterTool:
		callTool("sessions_spawn", `{"task":"word-child"}`)
	default:
		switch word {
		case "silent":
			reply = "NO_REPLY"
		case "read":
			reply += " " + result[:min(len(result), 500)]
		}
		say(reply)
		for i := 0; word == "endless" && i < 600 && r.Context().Err() == nil; i++ {
			say(" more")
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
		send(`"choices":[],"usage":{"prompt_tokens":1000,"prompt_tokens_details":{"cached_tokens":400},"completion_tokens":10,"total_tokens":1010}`)
	}
	fmt.Fprint(w, "data: [DONE]\n\n")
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
