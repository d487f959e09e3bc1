package usage

import (
	"bytes"
	"cmp"
	"slices"

	"methodgate/internal/rawjson"
)

// This file says which calls a conversation has made, and estimates those that the gateway
// reports no usage for. docs/budgets.md states the numbers. It has no state and does no I/O.

const (
	bytesPerToken      = 4
	systemPromptTokens = 5_000 // where no reported call tells better
	pictureTokens      = 1_500
	leastReplyTokens   = 100 // of a reply of which the gateway has kept nothing
	summaryTokens      = 1_000
	titleTokens        = 200 // besides the words that it is made from
	maxTitleSource     = 250
)

// A Cause says why a charge is not what the gateway has reported.
type Cause string

// The causes.
const (
	Unreported Cause = "unreported" // the reply has no usage that can be read
	CutOff     Cause = "cut_off"    // the run was aborted, or its client hung up
	Title      Cause = "title"
	Compaction Cause = "compaction"
	Unreadable Cause = "unreadable_session" // the gateway does not give all of its transcript
	NoPrice    Cause = "unpriced"           // the tokens are reported, and their cost is not
)

// Causes lists them all.
func Causes() []Cause { return []Cause{Unreported, CutOff, Title, Compaction, Unreadable, NoPrice} }

// Size estimates the tokens in a JSON value, such as a message's content or a whole request.
func Size(value rawjson.Value) int64 {
	const deepest = 6 // a picture in a request is at 5
	return (textBytes(value, "", deepest) + bytesPerToken - 1) / bytesPerToken
}

// textBytes counts a picture as the text that would cost as much.
func textBytes(value rawjson.Value, name string, depth int) (size int64) {
	switch {
	case name == "type", name == "role":
	case value.IsString() && slices.Contains([]string{"data", "url", "image_url"}, name) && isPicture(value[1:]):
		return pictureTokens * bytesPerToken
	case value.IsString():
		return int64(len(value) - len(`""`))
	case depth == 0:
		return int64(len(value))
	case value.IsArray():
		for item := range value.Items() {
			size += textBytes(item, "", depth-1)
		}
	default:
		for _, member := range value.Object() {
			size += textBytes(member.Value, string(member.Name), depth-1)
		}
	}
	return size
}

// isPicture knows a data URL, and the start of a PNG, a JPEG, a GIF and a WebP in base64.
func isPicture(text []byte) bool {
	startsWith := func(start string) bool { return bytes.HasPrefix(text, []byte(start)) }
	return slices.ContainsFunc([]string{"data:image", "iVBORw", "/9j/", `\/9j\/`, "R0lGOD", "UklGR"}, startsWith)
}

// observedUsage is what the sidecar itself has seen of a session's runs, and no transcript has.
type observedUsage struct {
	prompt  int64 // tokens in the largest request, with its system message
	reply   int64 // tokens relayed of a reply that was cut off
	started bool  // a run has got as far as the model
	whole   bool  // the feed has missed nothing since before the first of them was sent
}

// estimate returns a call that goes by the given id and the message's time.
func (m message) estimate(id string, why Cause, model string, prompt, reply int64) call {
	return call{id: id, at: m.at, model: model, estimated: why}.with(prompt, reply)
}

// A conversation goes through a transcript, and keeps track of the next prompt's size.
type conversation struct {
	sessionStatus
	seen    observedUsage
	history int64   // tokens in the next prompt, as far as the transcript tells
	exact   bool    // history starts from a call that was reported
	hidden  int64   // more of them, which only the request had
	waiting message // the last message, if a model call follows it
}

// prompt prefers what the provider has reported to the gateway's own estimate, which can be several times that.
func (c *conversation) prompt() int64 {
	if c.exact {
		return c.history + c.hidden
	}
	return max(c.promptTokens, c.history+c.hidden)
}

// cutOff returns the call that was to answer the waiting message. It goes by that message, since
// the gateway may add the aborted reply late, or never.
func (c *conversation) cutOff(reply int64) call {
	id := "after " + c.waiting.id
	if c.seen.whole && !c.seen.started {
		return call{id: id, at: c.waiting.at} // which costs nothing, now or at a later reading
	}
	return c.waiting.estimate(id, CutOff, c.model, c.prompt(), cmp.Or(reply, max(c.seen.reply, leastReplyTokens)))
}

// next returns the call that a message shows, if any.
func (c *conversation) next(m message) (made call, found bool) {
	switch {
	case m.reported():
		return m.own(), true
	case m.kind == "compaction":
		return m.estimate(m.id, Compaction, c.model, c.prompt(), summaryTokens), true
	case m.role == "assistant" && m.aborted && c.waiting.role != "":
		return c.cutOff(max(m.size, c.seen.reply)), true
	case m.role == "assistant" && !m.injected && !m.noCall:
		return m.estimate(m.id, Unreported, m.model, c.prompt(), m.size), true
	case m.role == "user" && c.waiting.role == "user" && m.steers == "" && !c.waiting.isCommand:
		return c.cutOff(0), true
	}
	return call{}, false
}

func (c *conversation) pass(m message) {
	c.history += m.size
	switch {
	case m.reported():
		c.history = m.tokens().total()
		c.exact = true
		c.hidden = 0
	case m.kind == "compaction", m.kind == "reset":
		c.history = systemPromptTokens
		c.exact = false
	case m.role == "user":
		c.hidden = max(c.seen.prompt-m.size, 0)
	}
	switch {
	case m.role == "user", m.role == "toolResult":
		c.waiting = m
	case m.role == "assistant", m.noCall:
		c.waiting = message{}
	}
}

// calls returns the model calls behind the last messages of a transcript, from the given one on.
func calls(messages []message, from int, session sessionStatus, seen observedUsage) (all []call) {
	talk := conversation{sessionStatus: session, seen: seen, history: systemPromptTokens}
	for i, m := range messages {
		if made, found := talk.next(m); found && i >= from {
			all = append(all, made)
		}
		if m.reported() && m.reasoning > 0 && i >= from {
			all = append(all, m.reasoningCall())
		}
		talk.pass(m)
	}
	// A message that is newer than the run's end belongs to the next run.
	if last := talk.waiting; last.role != "" && !last.isCommand && !session.failedAt.IsZero() && !last.at.After(session.failedAt) {
		all = append(all, talk.cutOff(0))
	}
	return all
}
