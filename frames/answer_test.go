package frames

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestRefusal(t *testing.T) {
	for want, e := range map[string]*Error{
		`"FORBIDDEN","message":"unauthorized: requires operator.admin scope (missing scope: operator.admin)","details":{"code":"MISSING_SCOPE",` +
			`"missingScope":"operator.admin","requiredScopes":["operator.admin"]}`: Unauthorized("requires operator.admin scope", "operator.admin"),
		`"FORBIDDEN","message":"unauthorized: \"é\"\n"`:                 Unauthorized("\"é\"\n", ""),
		`"UNAVAILABLE","message":"m","retryable":true,"retryAfterMs":2`: {Code: Unavailable, Message: "m", RetryAfter: 1001 * time.Microsecond},
	} {
		if got := string(AppendError(nil, ID(`"7"`), e)); got != `{"type":"res","id":"7","ok":false,"error":{"code":`+want+`}}` {
			t.Errorf("got %s", got)
		}
	}
}

func TestRenumber(t *testing.T) {
	const event = `{"payload":{"seq":1,"event":"x"},"seq" : 1000,"event":"cr\u006fn","type":"event"}`
	for piece := 1; piece <= len(event); piece++ {
		var r Reply
		m := Message(slices.Collect(slices.Chunk([]byte(event), piece)))
		if !r.Scan(m) || string(r.Event) != "cron" || r.Seq != 1000 ||
			string(bytes.Join(r.Renumber(nil, m, 7), nil)) != strings.Replace(event, "1000", "7", 1) {
			t.Fatalf("in pieces of %d: event %q, seq %d", piece, r.Event, r.Seq)
		}
	}
}
