//go:build linux

package soak

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/coder/websocket/wsjson"

	"methodgate/authz"
	"methodgate/internal/authn/usertoken"
	"methodgate/internal/testrig/standin"
)

const (
	turnParts  = 20
	turnTokens = 100
	greedy     = "greedy" // the user whose events are large
)

// A talker is a gateway whose runs go on through its restarts, and tell only the feed. Each
// part of a reply repeats the message, which is the user's name.
type talker struct {
	mu          sync.Mutex
	feed        *websocket.Conn
	seq         int
	transcripts map[string][]string // by session key
	active      map[string]int
	tokens      map[string]int64 // by user
	runs        sync.WaitGroup
}

func (g *talker) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	conn, err := websocket.Accept(w, r, nil)
	if err != nil {
		return
	}
	defer func() { _ = conn.CloseNow() }()
	ctx := r.Context()
	for answer := `{"type":"event","event":"connect.challenge","payload":{"nonce":"n"}}`; conn.Write(ctx, websocket.MessageText, []byte(answer)) == nil; {
		var req struct {
			ID, Method string
			Params     struct {
				Key, SessionKey, IdempotencyKey, Message, Search string
				Limit                                            int
			}
		}
		if wsjson.Read(ctx, conn, &req) != nil {
			return
		}
		payload := cmp.Or(standin.Settings(req.Method), `{"session":null,"sessions":[]}`)
		g.mu.Lock()
		switch p := req.Params; {
		case req.Method == "connect":
			payload = `{"type":"hello-ok","protocol":4,"server":{"version":"2026.9.6"},"auth":{"role":"operator","scopes":["operator.write"]}}`
		case req.Method == "sessions.subscribe":
			g.feed, g.seq = conn, 0
		case req.Method == "chat.send":
			g.active[p.SessionKey]++
			g.runs.Go(func() { g.run(p.SessionKey, p.IdempotencyKey, p.Message) })
		case req.Method == "chat.history":
			payload = fmt.Sprintf(`{"sessionInfo":{"hasActiveRun":%v,"status":"done"}}`, g.active[p.SessionKey] > 0)
		case req.Method == "sessions.get":
			all := g.transcripts[p.Key]
			payload = `{"messages":[` + strings.Join(all[max(0, len(all)-p.Limit):], ",") + `]}`
		case req.Method == "sessions.list" && p.Search == "":
			var rows []string
			for key := range g.active {
				rows = append(rows, fmt.Sprintf(`{"key":%q,"updatedAt":%d}`, key, time.Now().UnixMilli()))
			}
			payload = `{"sessions":[` + strings.Join(rows, ",") + `]}`
		}
		g.mu.Unlock()
		answer = fmt.Sprintf(`{"type":"res","id":%q,"ok":true,"payload":%s}`, req.ID, payload)
	}
}

func (g *talker) run(session, runID, user string) {
	emit := func(name, members string) {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.seq++
		const event = `{"type":"event","event":%q,"payload":{"sessionKey":%q,%s},"seq":%d}`
		_ = g.feed.Write(context.Background(), websocket.MessageText, fmt.Appendf(nil, event, name, session, members, g.seq)) // it may be cut off
	}
	for part := range turnParts {
		size := part * 200
		if user == greedy {
			size = 250_000
		}
		emit("chat", fmt.Sprintf(`"runId":%q,"user":%q,"part":%d,"text":%q`, runID, user, part, filler(size)))
	}
	message := fmt.Sprintf(`{"role":"assistant","usage":{"input":%d},"__openclaw":{"id":%q,"recordTimestampMs":%d}}`, turnTokens, runID, time.Now().UnixMilli())
	g.mu.Lock()
	g.transcripts[session] = append(g.transcripts[session], message)
	g.tokens[user] += turnTokens
	g.active[session]--
	g.mu.Unlock()
	emit("session.message", `"message":`+message)
	emit("sessions.changed", `"phase":"end"`)
}

// TestPeople has users with tokens talk until their budgets are spent, while the gateway
// restarts. Each has a second tab that listens, or for every tenth, one that never reads. One more is greedy.
func TestPeople(t *testing.T) {
	users, turns, restarts := sized(10, 500), sized(10, 100), sized(2, 10)
	g := &talker{transcripts: map[string][]string{}, active: map[string]int{}, tokens: map[string]int64{}}
	state := "METHODGATE_STATE_DIR=" + t.TempDir()
	key := &authz.Key{Name: "crowd", Sessions: authz.PerUser}
	r := newRigWith(t, build(t), g, func(r *rig) []string {
		key.Hash = authz.HashKey(r.key(fmt.Sprintf("add crowd --scopes write --agent shop --sessions per-user --user-budget %d/month", turns*turnTokens)))
		return []string{"METHODGATE_PROFILE=auto", "METHODGATE_UPSTREAM_TOKEN=" + gatewayToken, state}
	})
	eventually(t, "the count", func() bool { return r.metrics().Sum("methodgate_usage_counting") == 1 })
	r.atRest = r.metrics()

	var whole, cutShort atomic.Int64
	var talking, listening sync.WaitGroup
	ctx, stop := context.WithTimeout(t.Context(), 10*tooLong)
	defer stop()
	for i := range users {
		user := fmt.Sprint("user", i)
		tab := tab{t: t, url: r.URL(), user: user, token: must(usertoken.Issue(key, user, time.Hour, gatewayToken)).Token, whole: &whole, cutShort: &cutShort}
		talking.Go(func() { tab.talk(ctx) })
		listening.Go(func() { tab.listen(ctx, i%10 > 0) })
	}
	hog := tab{t: t, url: r.URL(), user: greedy, token: must(usertoken.Issue(key, greedy, time.Hour, gatewayToken)).Token}
	listening.Go(func() { hog.hog(ctx, sized(20, 300)) })
	for step := 1; step <= restarts; step++ {
		eventually(t, "progress", func() bool {
			return t.Failed() || r.metrics().Sum("methodgate_tokens_total") >= float64(users*turns*turnTokens*step/(restarts+1))
		})
		r.gateway.stop()
		time.Sleep(20 * time.Millisecond)
		r.gateway.start()
	}
	talking.Wait()
	stop()
	listening.Wait()
	g.runs.Wait()

	type account struct {
		User  string
		Spent int64
	}
	var shown []struct{ Users []account }
	eventually(t, "the totals to equal the gateway's", func() bool {
		cmd := exec.CommandContext(t.Context(), r.binary, "usage", "--json", "--file", r.policy)
		cmd.Env = []string{state}
		must(0, json.Unmarshal(must(cmd.Output()), &shown))
		shown[0].Users = slices.DeleteFunc(shown[0].Users, func(a account) bool { return a.User == greedy && a.Spent == g.tokens[greedy] })
		return len(shown[0].Users) == users && !slices.ContainsFunc(shown[0].Users, func(a account) bool { return a.Spent != g.tokens[a.User] })
	})
	most := shown[0].Users[0].Spent / turnTokens
	if least := shown[0].Users[users-1].Spent / turnTokens; least < int64(turns) || most > int64(turns+3) {
		t.Errorf("with budgets of %d turns, users had from %d to %d", turns, least, most)
	}
	t.Logf("%d users, %d restarts: %d replies heard whole and %d cut by a close or a gap; at most %d turns on a budget of %d",
		users, restarts, whole.Load(), cutShort.Load(), most, turns)
	eventually(t, "the count", func() bool { return r.metrics().Sum("methodgate_usage_counting") == 1 })
	// The store remembers each call for two days, so as to count it once.
	const bytesPerCall = 64
	r.remembered = users * turns * bytesPerCall
	r.expectRest(2*users + sized(20, 300))
}

// TestTabsThatDoNotRead has one user's tabs fall behind on large events, while another talks.
func TestTabsThatDoNotRead(t *testing.T) {
	g := &talker{transcripts: map[string][]string{}, active: map[string]int{}, tokens: map[string]int64{}}
	key := &authz.Key{Name: "crowd", Sessions: authz.PerUser}
	r := newRigWith(t, build(t), g, func(r *rig) []string {
		key.Hash = authz.HashKey(r.key(fmt.Sprintf("add crowd --scopes write --agent shop --sessions per-user --user-budget %d/month", sized(4, 40)*turnTokens)))
		return []string{"METHODGATE_PROFILE=auto", "METHODGATE_UPSTREAM_TOKEN=" + gatewayToken, "METHODGATE_STATE_DIR=" + t.TempDir()}
	})
	as := func(user string) tab {
		return tab{t: t, url: r.URL(), user: user, token: must(usertoken.Issue(key, user, time.Hour, gatewayToken)).Token, whole: new(atomic.Int64), cutShort: new(atomic.Int64)}
	}
	ctx, stop := context.WithTimeout(t.Context(), 10*tooLong)
	var hogging sync.WaitGroup
	hogging.Go(func() { as(greedy).hog(ctx, 300) })
	eventually(t, "the greedy user's budget", func() bool { return r.metrics().Sum("methodgate_requests_total", "budget_spent") > 0 })
	modest := as("modest")
	modest.talk(ctx)
	stop()
	hogging.Wait()
	g.runs.Wait()
	if t.Logf("peak RSS %.0f MiB", r.peakMiB()); r.peakMiB() >= 128 || modest.whole.Load() < 4 || modest.cutShort.Load() > 0 {
		t.Errorf("the other user heard %d replies whole, and %d cut short", modest.whole.Load(), modest.cutShort.Load())
	}
}

// A tab is one of a user's connections, which comes back when it is closed.
type tab struct {
	t                *testing.T
	url, user, token string
	whole, cutShort  *atomic.Int64
}

// connections runs use on one connection after another, until that reports that it is done.
func (t tab) connections(ctx context.Context, use func(*standin.Client) (done bool)) {
	for done := false; !done && ctx.Err() == nil && !t.t.Failed(); time.Sleep(50 * time.Millisecond) {
		if c, err := standin.Dial(ctx, t.url, standin.Login{Token: t.token}); err == nil {
			done = c.Hello.OK && use(c)
			_ = c.CloseNow()
		}
	}
}

// follow reads events until a reply of the given run ends, and reports whether one did.
// Parts may be missing only where a number is.
func (t tab) follow(ctx context.Context, c *standin.Client, runID string, seq *int) bool {
	next := map[string]int{runID: 0} // of the runs that it has heard from their start, or since a gap
	for {
		var f standin.Frame
		var err error
		if len(c.Events) > 0 {
			f, c.Events = c.Events[0], c.Events[1:]
		} else if f, err = c.Next(ctx); err != nil {
			t.cutShort.Add(int64(len(next)))
			return false
		}
		var event struct {
			SessionKey, RunID, User string
			Part                    int
		}
		if must(0, json.Unmarshal(f.Payload, &event)); f.Seq == 0 {
			continue
		}
		if event.User != t.user || event.SessionKey != "agent:shop:main" || strings.Contains(string(f.Raw), "mgu") {
			t.t.Errorf("%s heard %.200s", t.user, f.Raw)
		}
		if f.Seq != *seq+1 {
			t.cutShort.Add(int64(len(next)))
			clear(next)
		}
		if want, following := next[event.RunID]; following && event.Part != want {
			t.t.Errorf("%s got part %d in place of %d, with no gap", t.user, event.Part, want)
		}
		*seq, next[event.RunID] = f.Seq, event.Part+1
		if event.Part == turnParts-1 {
			t.whole.Add(1)
			if delete(next, event.RunID); event.RunID == runID {
				return true
			}
		}
	}
}

func (t tab) talk(ctx context.Context) {
	turn := 0
	t.connections(ctx, func(c *standin.Client) bool {
		for seq := 0; ; {
			turn++
			runID := fmt.Sprint(t.user, "-", turn)
			answer, err := c.Call(ctx, "chat.send", fmt.Sprintf(`{"sessionKey":"main","message":%q,"idempotencyKey":%q}`, t.user, runID))
			switch {
			case answer.Error.Details.Code == "BUDGET_SPENT":
				return true
			case err != nil, answer.OK && !t.follow(ctx, c, runID, &seq):
				return false
			case !answer.OK && answer.Error.Code != "UNAVAILABLE":
				t.t.Errorf("%s got %s", t.user, answer.Raw)
				return true
			case !answer.OK:
				time.Sleep(50 * time.Millisecond)
			}
		}
	})
}

// hog opens tabs that never read, and then starts runs without a pause, whatever it is told.
func (t tab) hog(ctx context.Context, tabs int) {
	var opened, open sync.WaitGroup
	defer open.Wait()
	for range tabs {
		opened.Add(1)
		done := sync.OnceFunc(opened.Done)
		open.Go(func() {
			defer done()
			t.connections(ctx, func(*standin.Client) bool { done(); <-ctx.Done(); return true })
		})
	}
	opened.Wait()
	turn := 0
	t.connections(ctx, func(c *standin.Client) bool {
		for err := error(nil); err == nil; c.Events = nil {
			turn++
			_, err = c.Call(ctx, "chat.send", fmt.Sprintf(`{"sessionKey":"main","message":%q,"idempotencyKey":"hog%d"}`, t.user, turn))
		}
		return false
	})
}

func (t tab) listen(ctx context.Context, reads bool) {
	t.connections(ctx, func(c *standin.Client) bool {
		if reads {
			t.follow(ctx, c, "", new(int))
			t.cutShort.Add(-1) // the run with no name
		} else {
			<-ctx.Done()
		}
		return false
	})
}
