package usage

import (
	"fmt"
	"strings"
	"testing"

	"methodgate/internal/rawjson"
)

// The messages have the shapes that gateway 2026.9.6 was seen to write.
func transcript(kinds string) (messages []message) {
	shapes := map[string]string{
		"user":     `"role":"user","content":"xx"`,
		"steer":    `"role":"user","content":"xx"`,
		"command":  `"role":"user","content":"/stop"`,
		"tool":     `"role":"toolResult","content":"xx"`,
		"reply":    `"role":"assistant","content":"xx","usage":{"input":600,"cacheRead":300,"cacheWrite":100,"output":10,"totalTokens":1015}`,
		"nousage":  `"role":"assistant","content":"xx","usage":{"totalTokens":0},"provider":"mock","stopReason":"stop"`,
		"failed":   `"role":"assistant","content":[],"provider":"mock","stopReason":"error"`,
		"broke":    `"role":"assistant","content":"xx","provider":"mock","stopReason":"error"`,
		"injected": `"role":"assistant","content":"xx","provider":"openclaw"`,
		"aborted":  `"role":"assistant","content":"xx","provider":"openclaw","openclawAbort":{}`,
		"compact":  `"role":"system"`,
	}
	more := map[string]string{"steer": `,"steerTargetRunId":"r"`, "compact": `,"kind":"compaction"`}
	for i, kind := range strings.Fields(kinds) {
		text := fmt.Sprintf(`{%s,"__openclaw":{"id":"m%d","recordTimestampMs":%d%s}}`, shapes[kind], i, 100+i, more[kind])
		messages = append(messages, readMessage(rawjson.Value(text)))
	}
	return messages
}

func TestCharges(t *testing.T) {
	const done, killed = `{"status":"done","endedAt":200}`, `{"status":"killed","endedAt":200}`
	for _, c := range []struct{ kinds, info, want string }{
		{"user reply tool reply", done, "{600 400 15 0}{600 400 15 0}"},
		{"user reply tool", done, "{600 400 15 0}"}, // a tool of the client's ends the run
		{"user reply steer steer reply", done, "{600 400 15 0}{600 400 15 0}"},
		{"user nousage", done, "{0 0 0 10002}"},
		{"user nousage", `{"contextBudgetStatus":{"estimatedPromptTokens":50000}}`, "{0 0 0 50001}"},
		{"user broke", killed, "{0 0 0 10002}"},
		{"user failed", killed, ""},
		{"user injected", killed, ""},
		{"user aborted", killed, "{0 0 0 10002}"},
		{"user", killed, "{0 0 0 11001}"},
		{"user reply tool", killed, "{600 400 15 0}{0 0 0 11003}"},
		{"user", `{"status":"killed","endedAt":99}`, ""},
		{"user", `{"hasActiveRun":true,"snapshotAt":200}`, ""},
		{"user user reply", done, "{0 0 0 11001}{600 400 15 0}"},
		{"command user failed command", killed, ""},
		{"user compact", done, "{0 0 0 11001}"},
	} {
		got := ""
		for _, call := range charges(transcript(c.kinds), readStatus(rawjson.Value(c.info).Object())) {
			got += fmt.Sprint(call.tokens)
		}
		if got != c.want {
			t.Errorf("%s, %s: got %s", c.kinds, c.info, got)
		}
	}
	state := readStatus(rawjson.Value(killed).Object())
	if charges(transcript("user"), state)[0].id != charges(transcript("user aborted"), state)[0].id {
		t.Error("an aborted reply that is stored late would be charged again")
	}
}
