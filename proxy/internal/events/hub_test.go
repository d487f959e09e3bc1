package events

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/authn"
	"methodgate/internal/rawjson"
	"methodgate/internal/report"
	"methodgate/internal/upstream/feed"
)

// A peer records what a subscriber sends.
type peer struct {
	caller *authn.Caller

	mu      sync.Mutex
	sent    []string // each event's name and number
	dropped error
}

func (p *peer) Caller() *authn.Caller { return p.caller }
func (p *peer) RememberRun(string)    {}

func (p *peer) Send(message frames.Message) {
	p.mu.Lock()
	defer p.mu.Unlock()
	event := rawjson.Pieces(message).Join()
	p.sent = append(p.sent, fmt.Sprint(event.Get("payload").Get("state").Text(), event.Get("seq").Int()))
}

func (p *peer) Drop(cause error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.dropped = cause
}

func (p *peer) expect(t *testing.T, want string) {
	t.Helper()
	synctest.Wait()
	if got := strings.Join(p.sent, " "); got != want {
		t.Errorf("got the events %q, want %q", got, want)
	}
}

func join(t *testing.T, hub *Hub, user string) (*peer, *Subscriber) {
	t.Helper()
	const policy = "keys: [{name: k, hash: '%s', scopes: [operator.write], agent: a, sessions: per-user}]"
	file, err := authz.ParseFile("policy.yaml", fmt.Appendf(nil, policy, authz.HashKey("k")))
	if err != nil {
		t.Fatal(err)
	}
	rules, _ := authz.NewPolicy(authz.Config{File: file})
	caller, _ := authn.New(rules).Admit(authn.Credential{Key: rules.KeyNamed("k"), User: authn.User{Name: user}}.Login())
	joined := &peer{caller: caller}
	return joined, hub.Join(caller.Person, joined, false)
}

func emit(hub *Hub, to *peer, state string, bytes int) {
	key := "agent:a:" + to.caller.Person.Session("main")
	const event = `{"type":"event","event":"chat","payload":{"sessionKey":%q,"state":%q,"text":%q},"seq":9}`
	envelope := rawjson.Value(fmt.Sprintf(event, key, state, strings.Repeat("x", bytes))).Object()
	hub.OnEvent(&feed.Event{Name: []byte("chat"), SessionKey: []byte(key), Envelope: envelope})
}

func inHub(t *testing.T, test func(*testing.T, *Hub)) {
	synctest.Test(t, func(t *testing.T) {
		hub := NewHub(report.New(nil, slog.New(slog.DiscardHandler)))
		hub.OnConnect()
		test(t, hub)
	})
}

func TestEventsReachOnlyTheirPersonAndWaitForTheAnswer(t *testing.T) {
	inHub(t, func(t *testing.T, hub *Hub) {
		al, subscriber := join(t, hub, "al")
		bo, other := join(t, hub, "bo")
		subscriber.Flushed()
		other.Flushed()
		subscriber.Asked(1)
		emit(hub, al, "delta", 1)
		al.expect(t, "")
		subscriber.Answering(1)
		subscriber.Flushed()
		hub.OnGap()
		emit(hub, al, "final", 1)
		al.expect(t, "delta1 final3")
		bo.expect(t, "")
	})
}

func TestAFullOutboxKeepsTheEndOfARun(t *testing.T) {
	inHub(t, func(t *testing.T, hub *Hub) {
		al, subscriber := join(t, hub, "al")
		emit(hub, al, "final", 1)
		for range 5 {
			emit(hub, al, "delta", maxOutboxBytes*2/3)
		}
		subscriber.Flushed()
		al.expect(t, "final1 delta5 delta6")
		subscriber.Leave()
		if hub.Held() != 0 {
			t.Errorf("the hub holds %d bytes, want 0", hub.Held())
		}
	})
}

func TestWithNoFeedThereAreNoSubscribers(t *testing.T) {
	inHub(t, func(t *testing.T, hub *Hub) {
		al, _ := join(t, hub, "al")
		hub.OnDisconnect()
		if _, late := join(t, hub, "bo"); late != nil || !errors.Is(al.dropped, ErrFeedLost) {
			t.Errorf("a newcomer got %v and the first was dropped with %v, want nil and %v", late, al.dropped, ErrFeedLost)
		}
	})
}

func (*peer) Idle() {}
