package audit

import (
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/report"
)

func request(conn uint64, outcome report.Outcome, method string) *report.Event {
	return &report.Event{
		Kind:    report.Request,
		Outcome: outcome,
		Method:  []byte(method),
		ID:      []byte(`"\u0037"`),
		Client: &report.Client{
			Conn:   conn,
			Addr:   netip.AddrFrom4([4]byte{192, 0, 2, byte(conn)}),
			Device: "d",
			Role:   authz.Operator,
			Scopes: authz.Read,
		},
		Decision: authz.Decision{Reason: authz.MissingScope, Message: "why", Rule: "which"},
	}
}

// written stops the log, and returns its output as text and as lines.
func written(t *testing.T, l *Log) (string, []line) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	var out strings.Builder
	l.Run(ctx, &out)
	var lines []line
	for text := range strings.Lines(out.String()) {
		lines = append(lines, line{})
		if err := json.Unmarshal([]byte(text), &lines[len(lines)-1]); err != nil {
			t.Fatalf("%q: %v", text, err)
		}
	}
	return out.String(), lines
}

func TestLevels(t *testing.T) {
	for level, want := range map[Level]int{Off: 0, Denied: 2, All: 3} {
		l := New(level)
		for _, outcome := range []report.Outcome{report.Allow, report.Deny, report.WouldDeny} {
			l.Observe(request(1, outcome, "m"))
		}
		if _, lines := written(t, l); len(lines) != want {
			t.Errorf("%s: %d lines", level, len(lines))
		}
	}
}

func TestLine(t *testing.T) {
	l := New(Denied)
	for _, method := range []string{"m", "a\n\"}\x1b\xff", "x" + strings.Repeat("é", 9999), "a " + authz.FormatKey([32]byte{})} {
		l.Observe(request(1, report.Deny, method))
	}
	text, lines := written(t, l)
	const want = `Z","event":"request","conn":1,"client":"192.0.2.1","device":"d","role":"operator","scopes":["operator.read"],` +
		`"method":"m","id":"7","decision":"deny","code":"missing_scope","reason":"why","rule":"which"}` + "\n"
	if !strings.Contains(text, want) || lines[1].Method != "a\n\"}\x1b\ufffd" ||
		lines[2].Method != "x"+strings.Repeat("é", 99)+"…" || lines[3].Method != "a mg_…" {
		t.Errorf("got:\n%s", text)
	}
}

func TestALineSaysWhetherSessionsArePrivate(t *testing.T) {
	for sessions, want := range map[authz.Sessions]string{
		authz.Shared:  `"agent":"shop","role"`,
		authz.Private: `"agent":"shop","sessions":"private"`,
		authz.PerUser: `"agent":"shop","sessions":"per-user"`,
	} {
		event := request(1, report.Deny, "m")
		event.Client.Key = &authz.Key{Name: "k", Agent: "shop", Sessions: sessions}
		l := New(Denied)
		l.Observe(event)
		if text, _ := written(t, l); !strings.Contains(text, want) {
			t.Errorf("got %s", text)
		}
	}
}

func TestFloodIsSummarisedAndHidesNobody(t *testing.T) {
	l := New(Denied)
	for i := range 50_000 {
		l.Observe(request(1, report.Deny, fmt.Sprint("loud", i%1000)))
	}
	l.Observe(request(2, report.Deny, "quiet"))
	text, lines := written(t, l)
	total := 0
	for _, line := range lines {
		total += max(line.Suppressed, 1)
	}
	if total != 50_001 || len(lines) > 1000 || !strings.Contains(text, "quiet") || l.Dropped() != 0 {
		t.Errorf("%d lines stand for %d refusals", len(lines), total)
	}
}

func TestFloodIsBoundedAndEnds(t *testing.T) {
	f := &New(Denied).flood
	now, admitted := time.Unix(1e9, 0), 0
	for i := range 60_000 {
		e := request(uint64(i+1), report.Deny, "m")
		e.Client.Addr = netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)})
		if f.admit(e, now) {
			admitted++
		}
	}
	if n := len(f.summaries(now)); admitted != perWindow || n != maxGroups+1 ||
		!f.admit(request(1, report.Deny, "m"), now.Add(window)) {
		t.Errorf("%d lines and %d summaries", admitted, n)
	}
}

func TestTheSameRefusalGetsAFewLinesThenCounts(t *testing.T) {
	f := &New(Denied).flood
	now, lines, counted := time.Unix(1e9, 0), 0, 0
	for second := range 600 {
		for i := 0; i < 25 && second < 300; i++ {
			if f.admit(request(1, report.Deny, "node.loop"), now) {
				lines, counted = lines+1, counted+1
			}
		}
		now = now.Add(time.Second)
		for _, l := range f.summaries(now) {
			if lines, counted = lines+1, counted+l.Suppressed; l.Method != "node.loop" || l.Conn != 1 {
				t.Errorf("the summary does not say what it counts: %+v", l)
			}
		}
		if second == 100 && !f.admit(request(1, report.Deny, "another"), now) {
			t.Error("another refusal was hidden")
		}
	}
	if lines != repeatLines+5 || counted != 25*300 || len(f.repeats) != 0 {
		t.Errorf("%d lines stand for %d refusals, and %d are remembered", lines, counted, len(f.repeats))
	}
}

func TestClosesAndKeyedHTTPAreWritten(t *testing.T) {
	l, key := New(All), &authz.Key{Name: "kiosk", Agent: "shop"}
	for range 2 * perAddress {
		l.Observe(&report.Event{
			Kind:     report.Close,
			Outcome:  report.Deny,
			Client:   &report.Client{Conn: 1, Key: key},
			Decision: authz.Decision{Reason: report.Revoked},
		})
	}
	l.Observe(&report.Event{Kind: report.HTTP, Outcome: report.Allow, Client: &report.Client{Key: key}, Path: "/v1/models"})
	l.Observe(&report.Event{Kind: report.HTTP, Outcome: report.Allow, Client: &report.Client{}, Path: "/favicon.ico"})
	text, lines := written(t, l)
	if len(lines) != 2*perAddress+1 ||
		!strings.Contains(text, `"key":"kiosk","agent":"shop","decision":"deny","code":"revoked"`) ||
		strings.Contains(text, "favicon") {
		t.Errorf("%d lines: %.300s", len(lines), text)
	}
}
