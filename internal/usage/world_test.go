package usage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/confine/people"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/internal/testrig/launch"
	"methodgate/internal/upstream/feed"
	"methodgate/internal/usage/quota"
	"methodgate/internal/usage/store"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// A world is a ledger and a gateway with a bill, in a bubble's time. The gateway keeps
// transcripts as 2026.9.6 was seen to: test/e2e holds the ledger to the real one.
type world struct {
	*Ledger
	t    *testing.T
	dir  string
	log  launch.Output
	auth *authn.Authority
	stop func()

	ourStep, theirStep atomic.Int64 // how far each clock is from the true time
	connected          bool         // the feed is up

	mu      sync.Mutex
	chats   map[string]*chat
	bill    map[people.Person]store.Amount
	lastID  int
	aborted []string
	crossed []string       // each user and level
	asked   map[string]int // by method
}

type chat struct {
	messages  []entry
	reset     int // the index of the last one
	updatedAt int64
	lastRun   int
	active    []string
	hangs     bool
}

type entry struct {
	id, fields string
	stamp      int64
	tokens     int
}

func policyWith(fields string) *authz.Policy {
	text := fmt.Sprintf("keys: [{name: k, hash: '%s', scopes: [operator.write], agent: a, sessions: per-user, %s}]", authz.HashKey("k"), fields)
	return must(authz.NewPolicy(authz.Config{File: must(authz.ParseFile("p", []byte(text)))}))
}

// inWorld has the per-user key k, with the given fields.
func inWorld(t *testing.T, fields string, test func(w *world)) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(time.Until(time.Date(2027, 3, 10, 0, 5, 0, 0, time.UTC)))
		w := &world{t: t, dir: dir, auth: authn.New(policyWith(fields)), chats: map[string]*chat{}, bill: map[people.Person]store.Amount{}, asked: map[string]int{}}
		w.start()
		defer func() { w.stop() }()
		time.Sleep(time.Second)
		test(w)
	})
}

func (w *world) start() {
	clock := func() time.Time { return time.Now().UTC().Add(time.Duration(w.ourStep.Load())) }
	prices := func(context.Context) (PriceList, error) { return w.writtenCost, nil }
	told := func(crossing Crossing) {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.crossed = append(w.crossed, fmt.Sprint(crossing.User, " ", int(crossing.Level)))
	}
	w.Ledger = New(Config{Dir: w.dir, OnCrossing: told, Clock: clock, Ask: w.answer, Aborter: w, Prices: prices, Policy: w.auth.Policy, Report: report.New(nil, slog.New(slog.NewTextHandler(&w.log, nil)))})
	ctx, cancel := context.WithCancel(w.t.Context())
	var running sync.WaitGroup
	running.Go(func() { w.Run(ctx) })
	w.stop = func() { cancel(); running.Wait(); w.connected = false }
	synctest.Wait()
	w.connect()
}

// writtenCost is the gateway's config. It has no price for any other model.
func (w *world) writtenCost(model string) rawjson.Value {
	costs := rawjson.Value(`{"p/free":{"input":0,"output":0},"p/plain":{"input":1,"output":10},"p/freecache":{"input":1,"output":10,"cacheRead":0}}`)
	return costs.Get(model)
}

func (w *world) connect() { w.connected = true; w.OnConnect() }

func (w *world) disconnect() { w.connected = false; w.OnDisconnect() }

func (w *world) caller(user string) *authn.Caller {
	return must(w.auth.Admit(authn.Credential{Key: w.auth.Policy().KeyNamed("k"), User: authn.User{Name: user}}.Login()))
}

func (w *world) key(user, name string) string {
	return "agent:a:" + w.caller(user).Person.Session(name)
}

func (w *world) now() int64 { return time.Now().Add(time.Duration(w.theirStep.Load())).UnixMilli() }

// change edits a session, which it makes if it is new.
func (w *world) change(key string, edit func(*chat)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.chats[key] == nil {
		w.chats[key] = &chat{}
	}
	w.chats[key].updatedAt = max(w.chats[key].updatedAt, w.now())
	edit(w.chats[key])
}

func (w *world) emit(name, key, members string) {
	if w.connected {
		w.OnEvent(&feed.Event{Name: []byte(name), SessionKey: []byte(key), Payload: rawjson.Value("{" + members + "}").Object()})
	}
}

func (e entry) text(seq int) string {
	kind := ""
	if strings.Contains(e.fields, "system") {
		kind = `"kind":"reset",`
	}
	return fmt.Sprintf(`{%s,"timestamp":%d,"__openclaw":{%s"id":%q,"recordTimestampMs":%[2]d,"seq":%[5]d}}`, e.fields, e.stamp, kind, e.id, seq)
}

func (w *world) write(key, fields string, tokens int, told bool) {
	time.Sleep(time.Millisecond)
	var added entry
	w.change(key, func(c *chat) {
		w.lastID++
		added = entry{id: fmt.Sprint("m", w.lastID), fields: fields, stamp: w.now(), tokens: tokens}
		c.messages = append(c.messages, added)
		c.lastRun = w.lastID
		payer, _ := people.OfSession([]byte(key))
		for _, who := range []people.Person{payer, payer.Key()} {
			w.bill[who] = w.bill[who].Plus(store.Amount{Tokens: int64(tokens), Cost: quota.Money(tokens * 1000)})
		}
	})
	if told {
		w.emit("session.message", key, `"message":`+added.text(0))
	}
}

// begin starts the run "r".
func (w *world) begin(key string) {
	w.change(key, func(c *chat) { c.active = append(c.active, "r") })
	w.write(key, `"role":"user","content":"hi"`, 0, true)
	w.emit("sessions.changed", key, `"phase":"start"`)
}

// finish ends a run with a reply at a dollar for a million tokens. No event tells of a silent one.
func (w *world) finish(key, run string, tokens int, silent bool) {
	const reply = `"role":"assistant","content":"ho","provider":"p","model":"m","usage":{"input":%d,"output":1,"cost":{"input":%de-6,"output":1e-6,"total":%de-6}}`
	w.write(key, fmt.Sprintf(reply, tokens-1, tokens-1, tokens), tokens, !silent)
	w.change(key, func(c *chat) { c.active = slices.DeleteFunc(c.active, func(id string) bool { return id == run }) })
	w.emit("sessions.changed", key, `"phase":"end","runId":"`+run+`"`)
}

func (w *world) turn(key string, tokens int, silent bool) {
	w.begin(key)
	w.finish(key, "r", tokens, silent)
}

func (w *world) row(key string) string {
	c := cmp.Or(w.chats[key], &chat{})
	const row = `{"key":%q,"updatedAt":%d,"lastRunId":"%d","status":"done","hasActiveRun":%v,"activeRunIds":%s,"snapshotAt":%d,"modelProvider":"p","model":"m"}`
	return fmt.Sprintf(row, key, c.updatedAt, c.lastRun, len(c.active) > 0, rawjson.Strings(c.active), w.now())
}

// answer takes as long as the gateway does. Its 8 MiB are 20 messages.
func (w *world) answer(ctx context.Context, method string, params rawjson.Object) (rawjson.Value, error) {
	key := params.Get("key").Text() + params.Get("sessionKey").Text()
	w.mu.Lock()
	w.asked[method]++
	hangs := w.chats[key] != nil && w.chats[key].hangs
	w.mu.Unlock()
	select {
	case <-time.After(map[bool]time.Duration{false: 40 * time.Millisecond, true: 15 * time.Second}[hangs]):
	case <-ctx.Done():
	}
	if hangs || ctx.Err() != nil {
		return nil, errors.New("no answer")
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	c := cmp.Or(w.chats[key], &chat{})
	limit := int(params.Get("limit").Int())
	var items []string
	switch method {
	case "chat.history":
		return rawjson.Value(`{"sessionInfo":` + w.row(key) + `}`), nil
	case "sessions.get":
		for i := max(c.reset, len(c.messages)-min(limit, 20)); i < len(c.messages); i++ {
			items = append(items, c.messages[i].text(i-c.reset+1))
		}
		return rawjson.Value(`{"messages":[` + strings.Join(items, ",") + `]}`), nil
	case "sessions.usage.logs":
		for _, m := range c.messages[max(len(c.messages)-limit, 0):] {
			items = append(items, fmt.Sprintf(`{"timestamp":%d,"tokens":%d,"cost":%[2]de-6}`, m.stamp, m.tokens))
		}
		return rawjson.Value(`{"logs":[` + strings.Join(items, ",") + `]}`), nil
	}
	latestFirst := func(a, b string) int {
		return cmp.Or(cmp.Compare(w.chats[b].updatedAt, w.chats[a].updatedAt), cmp.Compare(a, b))
	}
	for _, key := range slices.SortedFunc(maps.Keys(w.chats), latestFirst) {
		if strings.Contains(key, params.Get("search").Text()) {
			items = append(items, w.row(key))
		}
	}
	items = items[min(int(params.Get("offset").Int()), len(items)):]
	page := strings.Join(items[:min(limit, len(items))], ",")
	return fmt.Appendf(nil, `{"ts":%d,"sessions":[%s],"hasMore":%v}`, w.now(), page, len(items) > limit), nil
}

func (w *world) spent(who people.Person) store.Amount {
	return w.BudgetStatuses(who, quota.Budgets{{Per: quota.Month}})[0].Spent
}

func (w *world) expectTheBill(after string) {
	w.t.Helper()
	time.Sleep(20 * time.Second)
	for who, billed := range w.bill {
		if got := w.spent(who); got != billed || !w.Counting() {
			w.t.Fatalf("after %s, %s has %+v, and the bill is %+v\n%s", after, who, got, billed, &w.log)
		}
	}
}

// admit puts a run in the queue, as one that the gateway takes at once if it gets a slot.
func (w *world) admit(user, id string) *Run {
	w.t.Helper()
	run, refused := w.reserve(w.caller(user), Request{SessionKey: w.key(user, "main"), RunID: id})
	if refused != nil {
		w.t.Fatal(refused)
	}
	if !run.Waits() {
		run.Answered(true, id)
	}
	return run
}

// waitFor returns how long a run of the user's waits, and its refusal.
func (w *world) waitFor(user string) (time.Duration, string) {
	start := time.Now()
	run, refused := w.reserve(w.caller(user), Request{SessionKey: w.key(user, "probe")})
	if refused = cmp.Or(refused, await(run)); refused != nil {
		return time.Since(start), refused.Message
	}
	run.Withdraw()
	return time.Since(start), ""
}

func (w *world) reserve(caller *authn.Caller, request Request) (*Run, *refusal.Refusal) {
	return w.Reserve(func() *authn.Caller { return caller }, request, true)
}

func await(run *Run) *refusal.Refusal {
	if run == nil {
		return nil
	}
	<-run.Decided()
	return run.Refusal()
}
