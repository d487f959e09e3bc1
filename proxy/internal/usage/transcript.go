package usage

import (
	"cmp"
	"crypto/sha256"
	"regexp"
	"time"

	"methodgate/internal/rawjson"
	"methodgate/internal/totals"
)

// This file says what a conversation has cost. It has no state and does no I/O.

// The estimates, for what the gateway reports no usage. docs/budgets.md states them.
const (
	bytesPerToken      = 4
	systemPromptTokens = 10_000 // besides the conversation
	lostReplyTokens    = 1_000  // for a reply of which the gateway has kept nothing
	titleTokens        = 500
)

// Tokens are a model call's, by kind.
type Tokens struct{ Input, Cached, Output, Estimated int64 }

func (t Tokens) total() int64 { return t.Input + t.Cached + t.Output + t.Estimated }

func (t *Tokens) add(more Tokens) {
	t.Input += more.Input
	t.Cached += more.Cached
	t.Output += more.Output
	t.Estimated += more.Estimated
}

// A charge is one model call.
type charge struct {
	id     totals.CallID
	at     time.Time
	tokens Tokens
}

// A message is what matters here of one in a transcript. A fork has its parent's, with
// the same ids and times.
type message struct {
	id, role   string
	at         time.Time
	size       int64 // of its content, in tokens
	reported   Tokens
	injected   bool // the gateway wrote it, and no model
	aborted    bool // it is what the gateway kept of an aborted reply
	refused    bool // the provider gave an error, and nothing else
	steers     bool // it joins a run that goes on
	isCommand  bool
	compaction bool
}

var bareCommand = regexp.MustCompile(`^"/\w+"$`)

func readMessage(written rawjson.Value) message {
	fields := written.Object()
	meta := fields.Get("__openclaw").Object()
	content := fields.Get("content")
	return message{
		id:         meta.Get("id").Text(),
		role:       fields.Get("role").Text(),
		at:         time.UnixMilli(cmp.Or(meta.Get("recordTimestampMs").Int(), fields.Get("timestamp").Int())),
		size:       int64(len(content) / bytesPerToken),
		reported:   readUsage(fields.Get("usage").Object()),
		injected:   fields.Get("provider").Text() == "openclaw",
		aborted:    fields.Get("openclawAbort") != nil,
		refused:    fields.Get("stopReason").Text() == "error" && len(content) <= len("[]"),
		steers:     meta.Get("steerTargetRunId") != nil,
		isCommand:  bareCommand.Match(content),
		compaction: meta.Get("kind").Text() == "compaction",
	}
}

func readUsage(usage rawjson.Object) Tokens {
	const most = 1 << 32 // so that no provider's mistake overflows a total
	count := func(name string) int64 { return min(max(usage.Get(name).Int(), 0), most) }
	tokens := Tokens{Input: count("input"), Cached: count("cacheRead") + count("cacheWrite"), Output: count("output")}
	tokens.Output += max(count("totalTokens")-tokens.total(), 0) // such as reasoning, where a provider lists it apart
	return tokens
}

func callID(name string) totals.CallID {
	sum := sha256.Sum256([]byte(name))
	return totals.CallID(sum[:])
}

// own returns the charge for the call that wrote the message.
func (m message) own(tokens Tokens) charge {
	return charge{id: callID(cmp.Or(m.id, m.at.UTC().String())), at: m.at, tokens: tokens}
}

// cutOff returns the charge for a call that was to answer the message, and was aborted.
// It goes by the message before it, since the gateway may add the aborted reply late, or never.
func (m message) cutOff(tokens int64) charge {
	return charge{id: callID("after " + m.id), at: m.at, tokens: Tokens{Estimated: tokens}}
}

// A status is what the gateway says of a session.
type status struct {
	active       bool
	failedAt     time.Time // when its last run ended, if that did not end well
	promptTokens int64     // the gateway's estimate for its last prompt, or 0
}

func readStatus(info rawjson.Object) status {
	found := status{
		active:       info.Get("hasActiveRun").IsTrue(),
		promptTokens: info.Get("contextBudgetStatus").Get("estimatedPromptTokens").Int(),
	}
	if !found.active && info.Get("status").Text() != "done" {
		found.failedAt = time.UnixMilli(cmp.Or(info.Get("endedAt").Int(), info.Get("snapshotAt").Int()))
	}
	return found
}

// charges returns the model calls behind the last messages of a transcript.
func charges(messages []message, session status) (found []charge) {
	var history int64   // tokens in the messages so far
	var waiting message // the last of them, if a model call follows it
	prompt := func() int64 { return max(session.promptTokens, systemPromptTokens+history) }
	for _, m := range messages {
		switch {
		case m.compaction:
			found = append(found, m.own(Tokens{Estimated: prompt() + lostReplyTokens}))
			history = 0
		case m.role == "assistant" && m.reported.total() > 0:
			found = append(found, m.own(m.reported))
		case m.role == "assistant" && m.aborted && waiting.role != "":
			found = append(found, waiting.cutOff(prompt()+m.size))
		case m.role == "assistant" && !m.injected && !m.refused:
			found = append(found, m.own(Tokens{Estimated: prompt() + m.size}))
		case m.role == "user" && waiting.role == "user" && !m.steers && !waiting.isCommand:
			found = append(found, waiting.cutOff(prompt()+lostReplyTokens))
		}
		history += m.size
		switch m.role {
		case "user", "toolResult":
			waiting = m
		case "assistant":
			waiting = message{}
		}
	}
	// A message that is newer than the run's end belongs to the next run.
	if waiting.role != "" && !waiting.isCommand && !waiting.at.After(session.failedAt) {
		found = append(found, waiting.cutOff(prompt()+lostReplyTokens))
	}
	return found
}
