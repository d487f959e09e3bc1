package pending

import (
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"methodgate/internal/report"
)

// A world is a tracker, and all that it has reported.
type world struct {
	Tracker
	reported []string
}

func newWorld() *world {
	w := &world{}
	reporter := report.New(func(event *report.Event) { w.reported = append(w.reported, "change "+string(event.Result)) }, slog.Default())
	reporter.OnAnswer = func(answer report.Answers) {
		for range answer.Count {
			w.reported = append(w.reported, fmt.Sprint(answer.Method, " ", answer.Result, " ", answer.Took))
			answer.Took = 0
		}
	}
	w.Init(reporter)
	return w
}

func (w *world) receive(message string, partSize int) {
	parts := slices.Collect(slices.Chunk([]byte(message), partSize))
	for i, part := range parts {
		w.Scan(part, i == 0, i == len(parts)-1)
	}
	w.Settle()
}

func (w *world) expect(t *testing.T, want ...string) {
	t.Helper()
	if !slices.Equal(w.reported, want) {
		t.Errorf("got %q, want %q", w.reported, want)
	}
}

func TestWhatAMessageSays(t *testing.T) {
	for message, want := range map[string]string{
		`{"type":"res","id":"1","ok":true,"payload":{"status":"ok"}}`:                                      "agent ok 0s",
		`{"type":"res","id":"1","ok":false,"error":{"status":"accepted","code":"UNAVAILABLE"}}`:            "agent UNAVAILABLE 0s",
		`{"type":"res","id":"1","ok":false,"payload":{"ok":true,"code":"FORBIDDEN"},"error":{"code":"X"}}`: "agent other 0s",
		`{"type":"res","id":"1","ok":false,"error":{"details":{"code":"FORBIDDEN"},"retryable":true}}`:     "agent other 0s",
		`{"type":"res","id":"\",\"ok\":true","ok":false,"payload":{"a":{"status":"accepted"}}}`:            " other 0s",
		`{"type":"res","id":"1","ok":true,"payload":{"status":"accepted!","list":["status","accepted"]}}`:  "agent ok 0s",
		`{"type":"res","id":"1","ok":true,"payload":{"a":[{}],"status":"accepted"}}`:                       "agent  0s",
		`{ "payload" : { "status" : "accepted", "type": "event" }, "id": "1", "type" : "res" }`:            "agent  0s",
		`{"payload":{"status":["accepted"]},"ok":true,"id":"1","type":"res"}`:                              "agent ok 0s",
		`{"type":"event","payload":{"type":"res"}}`:                                                        "",
		`{"payload":{"type":"res"},"type":"event"}`:                                                        "",
	} {
		for _, size := range []int{1, 7, 1000} {
			w := newWorld()
			w.Sent(&Request{ID: []byte(`"1"`), Method: "agent"})
			w.receive(message, size)
			if w.Open() != 1 {
				t.Fatal("an answer counted before it was delivered")
			}
			w.Delivered()
			isLast := len(strings.Fields(want)) == 3 || strings.HasPrefix(want, " ")
			if got := strings.Join(w.reported, ""); got != want || (w.Open() == 0) != isLast {
				t.Errorf("%s in parts of %d: got %q with %d open, want %q", message, size, got, w.Open(), want)
			}
		}
	}
}

func TestOnlySomeMethodsAnswerTwice(t *testing.T) {
	w := newWorld()
	for method, want := range map[string]int{"chat.send": 0, "agent": 1, "exec.approval.request": 1, "": 1} {
		w.Sent(&Request{ID: []byte(`"1"`), Method: method})
		w.receive(`{"type":"res","id":"1","ok":true,"payload":{"status":"accepted"}}`, 1000)
		if w.Delivered(); w.Open() != want {
			t.Errorf("%q: got %d open, want %d", method, w.Open(), want)
		}
		w.receive(`{"type":"res"}`, 1000) // for some, one more than is owed
		w.Delivered()
	}
}

func TestAnswersFindTheirRequestsInAnyOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld()
		long := strings.Repeat("i", 100)
		time.Sleep(time.Second)
		w.Sent(&Request{ID: []byte(`"a"`), Method: "agent", Timed: true})
		w.Sent(&Request{ID: []byte(`"` + long + `"`), Method: "config.set", Timed: true, Change: &report.Event{}})
		w.Sent(&Request{ID: []byte(`"c"`), Method: "update.run", Change: &report.Event{}})
		for _, answer := range []string{
			long + `","ok":false,"error":{"code":"INVALID_REQUEST"}}`, `a","ok":true,"payload":{"status":"accepted"}}`, `a","ok":false,"error":{"code":"UNAVAILABLE"}}`,
		} {
			time.Sleep(time.Second)
			w.receive(`{"type":"res","id":"`+answer, 1000)
			w.Delivered()
		}
		w.Close()
		w.expect(t, "change INVALID_REQUEST", "config.set INVALID_REQUEST 1s", "agent  2s", "agent UNAVAILABLE 0s", "change unknown")
	})
}

func TestEachAnswerOfOneReadCountsAsItsOwn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld()
		time.Sleep(time.Second)
		for i, method := range []string{"a", "a", "a", "b", "b"} {
			w.Sent(&Request{ID: fmt.Appendf(nil, `"%d"`, i), Method: method, Index: int(method[0]), Timed: i == 2})
		}
		time.Sleep(time.Second)
		for i := range 5 {
			w.Scan(fmt.Appendf(nil, `{"type":"res","id":"%d","ok":%v}`, i, i < 4), true, true)
		}
		w.Settle()
		w.expect(t, "a ok 0s", "a ok 0s", "a ok 1s", "b ok 0s", "b other 0s")
	})
}

func TestWhatIsRememberedIsBoundedAndNoChangeIsLost(t *testing.T) {
	w := newWorld()
	w.Sent(&Request{ID: []byte(`"slow"`), Method: "agent.wait"})
	for range 10 * maxCalls {
		w.Sent(&Request{ID: []byte(`"1"`), Method: "health"})
		w.receive(`{"type":"res","id":"1","ok":true}`, 1000)
		w.Delivered()
	}
	w.reported = nil
	for range 2 * maxCalls {
		w.Sent(&Request{ID: []byte(`"2"`), Method: "health"})
	}
	w.Sent(&Request{ID: []byte(`"3"`), Method: "config.set", Change: &report.Event{}})
	w.expect(t, "change unknown")
	if want := 2*maxCalls + 2; w.Open() != want || cap(w.calls) > 2*maxCalls {
		t.Errorf("got %d open and room for %d, want %d and at most %d", w.Open(), cap(w.calls), want, 2*maxCalls)
	}
}

func FuzzScan(f *testing.F) {
	f.Add([]byte(`{"type":"res","id":"\\","payload":{"a":[{}],"status":"accepted"}}`), 9)
	f.Fuzz(func(t *testing.T, message []byte, cut int) {
		cut = min(max(cut, 0), len(message))
		var whole, parts scanner
		whole.deep, parts.deep = true, true
		whole.feed(message)
		parts.feed(message[:cut])
		if parts.feed(message[cut:]); whole != parts {
			t.Errorf("%+v whole, %+v in parts", whole, parts)
		}
	})
}
