package usage

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"testing"
	"time"

	"methodgate/internal/people"
	"methodgate/internal/rawjson"
	"methodgate/internal/totals"
	"methodgate/internal/upstream"
	"methodgate/proxy/internal/report"
)

// behind returns a ledger that has one session left to catch up on.
func behind(t *testing.T, ask Asker) (*Ledger, *session) {
	book, err := totals.Open("", time.Now())
	if err != nil {
		t.Fatal(err)
	}
	ledger := New(Config{Ask: ask, Report: report.New(nil, slog.New(slog.DiscardHandler))})
	ledger.book = book
	ledger.listens = true
	ledger.backlog = 1
	s := ledger.session("agent:shop:k", people.New([32]byte{1}, "al"))
	s.backlog = true
	return ledger, s
}

func TestOnlyARefusedSessionIsGivenUp(t *testing.T) {
	const never = 100
	for _, c := range []struct {
		err      error
		readings int
	}{
		{&upstream.Rejection{Code: "INVALID_REQUEST"}, 1},
		{&upstream.Rejection{Code: "UNAVAILABLE"}, 30},
		{&upstream.Rejection{Code: "AUTH_TOKEN_MISMATCH"}, never},
		{io.EOF, never},
	} {
		ledger, s := behind(t, func(context.Context, string, rawjson.Object) (rawjson.Value, error) { return nil, c.err })
		readings := 0
		for readings < never && !ledger.Counting() {
			ledger.settle(t.Context(), s)
			readings++
		}
		if readings != c.readings {
			t.Errorf("%v: %d readings", c.err, readings)
		}
	}
}

func TestTheLastMessagesCountWhenMoreAreTooLarge(t *testing.T) {
	const reply = `{"role":"assistant","usage":{"input":5},"__openclaw":{"id":"m%d","recordTimestampMs":%d}}`
	recorded := time.Now().Add(time.Hour).UnixMilli()
	last := fmt.Sprintf(reply, 0, recorded)
	for i := 1; i < 8; i++ {
		last += "," + fmt.Sprintf(reply, i, recorded)
	}
	ledger, s := behind(t, func(_ context.Context, _ string, params rawjson.Object) (rawjson.Value, error) {
		if params.Get("limit").Int() > 8 {
			return nil, &upstream.Rejection{Code: "TOO_LARGE"}
		}
		return rawjson.Value(`{"messages":[` + last + `]}`), nil
	})
	ledger.settle(t.Context(), s)
	if got := ledger.Counted()[s.person.Key()]; got.total() != 40 {
		t.Errorf("got %+v", got)
	}
}
