package usage

import (
	"cmp"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"methodgate/internal/rawjson"
	"methodgate/internal/usage/quota"
	"methodgate/internal/usage/store"
)

// This file reads what the gateway has written of a conversation. It has no state and does no I/O.

// So that no provider's mistake overflows a total, a call counts for no more than these.
const (
	mostTokens = 1 << 32
	mostCost   = 1_000_000 * quota.Dollar
)

// Tokens are a model call's, by kind.
type Tokens struct{ Input, Cached, Output int64 }

func (t Tokens) total() int64 { return t.Input + t.Cached + t.Output }

// A call is one request to a model, with its usage.
type call struct {
	id        string    // empty if only the gateway's log of the session has told of it
	stamp     int64     // when it began, in the gateway's milliseconds; 0 for an estimate
	at        time.Time // when the gateway recorded it; zero if that cannot be read
	model     string    // as provider/id
	charges   [kinds]charge
	cost      quota.Money // the total, as far as the gateway reports one
	billed    bool        // that total is the provider's own, even if it is 0
	abridged  bool        // it is from an event or the log, which do not say whether the provider has billed it
	reasoning int64       // tokens that the gateway has left out of output; see [message.reasoningCall]
	estimated Cause       // empty if the gateway has reported its usage
}

func (c call) tokens() Tokens {
	cached := c.charges[cacheRead].tokens + c.charges[cacheWrite].tokens
	return Tokens{Input: c.charges[input].tokens, Cached: cached, Output: c.charges[output].tokens}
}

// with returns the call with the given tokens, and no cost.
func (c call) with(prompt, reply int64) call {
	c.charges = [kinds]charge{input: {tokens: prompt}, output: {tokens: reply}}
	c.cost = 0
	return c
}

// A message is what matters here of one in a transcript. A fork has its parent's, with
// the same ids and times.
type message struct {
	call
	role      string
	kind      string // of a row of the gateway's own, such as a compaction
	seq       int64  // from 1, since the last reset
	size      int64  // of its content, in tokens
	injected  bool   // the gateway wrote it, and no model
	aborted   bool   // it is what the gateway kept of an aborted reply
	noCall    bool   // it says that the run failed before the provider took it
	isCommand bool
	runID     string // that a user's message was sent under
	steers    string // the run that it joins
}

var bareCommand = regexp.MustCompile(`^"/\w+"$`)

// readMessage takes the id from the event, if the message itself has none.
func readMessage(written rawjson.Value, eventsID string) message {
	fields := written.Object()
	meta := fields.Get("__openclaw").Object()
	content := fields.Get("content")
	read := message{
		call:      readUsage(fields.Get("usage").Object()),
		role:      fields.Get("role").Text(),
		kind:      meta.Get("kind").Text(),
		seq:       meta.Get("seq").Int(),
		size:      Size(content),
		injected:  fields.Get("provider").Text() == "openclaw",
		aborted:   fields.Get("openclawAbort") != nil,
		isCommand: bareCommand.Match(content),
		runID:     strings.TrimSuffix(cmp.Or(meta.Get("idempotencyKey").Text(), fields.Get("idempotencyKey").Text()), ":user"),
		steers:    meta.Get("steerTargetRunId").Text(),
	}
	if fields.Get("provenance") != nil && fields.Get("model") == nil { // an event shows a job's message as an assistant's
		read.role = "user"
	}
	read.id = cmp.Or(meta.Get("id").Text(), eventsID)
	if read.id == "" {
		read.id = strconv.FormatUint(uint64(dedupKeyOf(string(fields.Get("timestamp"))+string(content))), 36)
	}
	read.stamp = fields.Get("timestamp").Int()
	read.at = timeOf(cmp.Or(meta.Get("recordTimestampMs").Int(), read.stamp))
	read.model = modelOf(fields.Get("provider"), fields.Get("model"))
	for attached := range meta.Get("media").Items() {
		if strings.HasPrefix(attached.Get("contentType").Text(), "image/") {
			read.size += pictureTokens
		}
	}
	isEmpty := read.role == "assistant" && read.size == 0 && !read.aborted && fields.Get("stopReason").Text() != "aborted"
	read.noCall = isEmpty || fields.Get("customType").Text() == "run-failed-before-reply"
	return read
}

func timeOf(milliseconds int64) time.Time {
	if milliseconds <= 0 {
		return time.Time{}
	}
	return time.UnixMilli(milliseconds)
}

func modelOf(provider, id rawjson.Value) string {
	const longest = 256
	name := provider.Text() + "/" + id.Text()
	return strings.ToValidUTF8(name[:min(len(name), longest)], "")
}

// readUsage returns a call with no tokens if any of their counts cannot be read.
func readUsage(usage rawjson.Object) (read call) {
	readable := true
	count := func(name string) int64 {
		n, ok := number(usage.Get(name))
		readable = readable && ok
		return int64(min(n, mostTokens))
	}
	cost := usage.Get("cost").Object()
	var sum quota.Money
	for k := range kinds {
		read.charges[k] = charge{tokens: count(k.String()), cost: money(cost.Get(k.String()))}
		sum += read.charges[k].cost
	}
	read.cost = money(cost.Get("total"))
	// The gateway puts a provider's own cost into the total alone, and only a transcript says that it has.
	const rounding = quota.Money(kinds)
	differs := cost.Get("total") != nil && max(read.cost-sum, sum-read.cost) > rounding
	read.billed = differs || cost.Get("totalOrigin").Text() == "provider-billed"
	if !read.billed {
		read.cost = sum
	}

	// Most providers count reasoning in the output. That is certainly not so if the total has more
	// than its parts, or if there is more reasoning than output.
	surplus := max(count("totalTokens")-read.tokens().total(), 0)
	if reasoning := count("reasoningTokens"); reasoning > read.charges[output].tokens {
		read.reasoning = max(reasoning-surplus, 0)
	}
	read.addOutput(surplus, read.charges[output])
	if !readable {
		return call{}
	}
	return read
}

// addOutput adds tokens of output, at the price of those in like.
func (c *call) addOutput(tokens int64, like charge) {
	cost := costOf(tokens, perMillion(like.cost, like.tokens))
	c.charges[output].tokens += tokens
	c.charges[output].cost += cost
	if !c.billed {
		c.cost += cost
	}
}

// number takes a missing value for 0.
func number(value rawjson.Value) (_ float64, readable bool) {
	if value == nil || value.IsNull() {
		return 0, true
	}
	n, err := strconv.ParseFloat(string(value), 64)
	if err != nil || n < 0 {
		return 0, false
	}
	return n, true
}

// money returns 0 for what cannot be read.
func money(dollars rawjson.Value) quota.Money {
	n, _ := number(dollars)
	if n == 0 {
		return 0
	}
	return max(quota.Money(math.Round(min(n*float64(quota.Dollar), float64(mostCost)))), 1)
}

func perMillion(cost quota.Money, tokens int64) quota.Money {
	if tokens == 0 {
		return 0
	}
	return quota.Money(math.Round(min(float64(cost)*1e6/float64(tokens), float64(mostCost))))
}

// readLogged reads an entry of sessions.usage.logs, which has no tokens unless it is a reported call.
func readLogged(entry rawjson.Value) call {
	fields := entry.Pick("timestamp", "tokens", "cost")
	tokens, _ := number(fields.Get("tokens"))
	stamp := fields.Get("timestamp").Int()
	logged := call{stamp: stamp, at: timeOf(stamp), abridged: true}.with(int64(min(tokens, mostTokens)), 0)
	logged.cost = money(fields.Get("cost"))
	logged.billed = logged.cost > 0
	return logged
}

func (m message) reported() bool { return m.role == "assistant" && m.tokens().total() > 0 }

// own returns the call that wrote the message, as the gateway reports it.
func (m message) own() call { return m.call }

// reasoningCall returns the tokens of reasoning that are apart from the reply's own, as a call of their own.
// No event has them, so the reply itself may have been counted already.
func (m message) reasoningCall() call {
	made := call{id: "reasoning " + m.id, at: m.at, model: m.model, billed: m.billed}
	made.addOutput(m.reasoning, m.charges[output])
	return made
}

// mark returns the deduplication key which says that a transcript has been counted up to this message.
func (m message) mark() store.DedupKey { return dedupKeyOf("through " + m.id) }

// A sessionStatus is what the gateway says of a session.
type sessionStatus struct {
	version      store.DedupKey // recorded once the session has been counted in this state
	sessionID    string
	model        string
	clock        time.Time // the gateway's, or zero
	active       int       // runs
	failedAt     time.Time // when its last run ended, if that did not end well
	promptTokens int64     // the gateway's estimate for its last prompt, or 0
}

// readStatus takes a session's row.
func readStatus(key string, row rawjson.Object) sessionStatus {
	found := sessionStatus{
		sessionID:    row.Get("sessionId").Text(),
		model:        modelOf(row.Get("modelProvider"), row.Get("model")),
		clock:        timeOf(row.Get("snapshotAt").Int()),
		promptTokens: min(row.Get("contextBudgetStatus").Get("estimatedPromptTokens").Int(), mostTokens),
	}
	// The time of its last change would not do alone, since that stands still after the clock has stepped back.
	version := []byte("version " + key)
	for _, name := range []string{"sessionId", "updatedAt", "lastRunId", "startedAt", "endedAt"} {
		version = append(version, ' ')
		if value := row.Get(name); !value.IsNull() {
			version = append(version, value...)
		}
	}
	found.version = dedupKeyOf(string(version))
	if row.Get("hasActiveRun").IsTrue() {
		found.active = max(len(row.Get("activeRunIds").Texts()), 1)
	} else if row.Get("status").Text() != "done" {
		found.failedAt = timeOf(cmp.Or(row.Get("endedAt").Int(), row.Get("snapshotAt").Int()))
	}
	return found
}
