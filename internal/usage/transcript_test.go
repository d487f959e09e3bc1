package usage

import (
	"fmt"
	"strings"
	"testing"

	"methodgate/internal/rawjson"
)

// The messages have the shapes that gateway 2026.9.6 was seen to write.
func messagesOf(kinds string) (messages []message) {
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
		"garbled":  `"role":"assistant","content":"xx","usage":{"input":"600","output":10}`,
		"negative": `"role":"assistant","content":"xx","usage":{"input":-600,"output":10}`,
		"document": `"role":"user","content":[{"type":"file","data":"` + strings.Repeat("A", 40_000) + `"}]`,
		"empty":    `"role":"assistant","content":[{"type":"text","text":""}],"provider":"mock"`,
		"nocall":   `"role":"custom","customType":"run-failed-before-reply"`,
		"picture":  `"role":"user","content":[{"type":"image","data":"iVBORw` + strings.Repeat("A", 1<<20) + `"}]`,
		"pretence": `"role":"user","content":"iVBORw` + strings.Repeat("A", 39_994) + `"`,
	}
	more := map[string]string{"steer": `,"steerTargetRunId":"r"`, "compact": `,"kind":"compaction"`}
	for i, kind := range strings.Fields(kinds) {
		text := fmt.Sprintf(`{%s,"__openclaw":{"id":"m%d","recordTimestampMs":%d%s}}`, shapes[kind], i, 100+i, more[kind])
		messages = append(messages, readMessage(rawjson.Value(text), ""))
	}
	return messages
}

func TestTheCallsBehindATranscript(t *testing.T) {
	const done, killed = `{"status":"done","endedAt":200}`, `{"status":"killed","endedAt":200}`
	for _, c := range []struct {
		kinds, info string
		seen        observedUsage
		want        string
	}{
		{"user reply tool reply", done, observedUsage{}, "1015 1015"},
		{"user reply tool", done, observedUsage{}, "1015"}, // a tool of the client's ends the run
		{"user reply steer steer reply", done, observedUsage{}, "1015 1015"},
		{"user nousage", done, observedUsage{}, "5002unreported"},
		{"user garbled", done, observedUsage{}, "5002unreported"},
		{"user nousage", `{"contextBudgetStatus":{"estimatedPromptTokens":50000}}`, observedUsage{}, "50001unreported"},
		{"user broke", killed, observedUsage{}, "5002unreported"},
		{"user failed", killed, observedUsage{}, ""},
		{"user empty", killed, observedUsage{}, ""},
		{"user nocall user nocall", killed, observedUsage{}, ""},
		{"user injected", killed, observedUsage{}, ""},
		{"user aborted", killed, observedUsage{}, "5002cut_off"},
		{"user", killed, observedUsage{}, "5101cut_off"},
		{"user", killed, observedUsage{whole: true}, "0"},
		{"user", killed, observedUsage{whole: true, started: true, prompt: 100_000, reply: 9000}, "114000cut_off"},
		{"picture", killed, observedUsage{}, "6600cut_off"},
		{"pretence", killed, observedUsage{}, "15100cut_off"},
		{"user reply user", `{"status":"killed","endedAt":200,"contextBudgetStatus":{"estimatedPromptTokens":5119}}`, observedUsage{}, "1015 1116cut_off"},
		{"user reply tool", killed, observedUsage{}, "1015 1116cut_off"},
		{"user", `{"status":"killed","endedAt":99}`, observedUsage{}, ""},
		{"user", `{"hasActiveRun":true,"snapshotAt":200}`, observedUsage{}, ""},
		{"user user reply", done, observedUsage{}, "5101cut_off 1015"},
		{"command user failed command", killed, observedUsage{}, ""},
		{"user negative", done, observedUsage{}, "5002unreported"},
		{"document", killed, observedUsage{}, "15100cut_off"},
		{"document reply compact user nousage", done, observedUsage{}, "1015 2015compaction 5002unreported"},
		{"user compact", done, observedUsage{}, "6001compaction"},
	} {
		var got []string
		for _, made := range calls(messagesOf(c.kinds), 0, readStatus("k", rawjson.Value(c.info).Object()), c.seen) {
			got = append(got, fmt.Sprint(made.tokens().total(), made.estimated))
		}
		if strings.Join(got, " ") != c.want {
			t.Errorf("%s, %s, %+v: got %s", c.kinds, c.info, c.seen, got)
		}
	}
	state := readStatus("k", rawjson.Value(killed).Object())
	if calls(messagesOf("user"), 0, state, observedUsage{})[0].id != calls(messagesOf("user aborted"), 0, state, observedUsage{})[0].id {
		t.Error("an aborted reply that is stored late would be charged again")
	}
}

func TestACallKeepsItsNameInFormat1(t *testing.T) {
	if got := fmt.Sprintf("%x", dedupKeyOf("abc")); got != "ba7816bf8f01cfea" { // the start of its SHA-256
		t.Errorf("got %s", got)
	}
}
