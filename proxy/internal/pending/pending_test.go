package pending

import (
	"slices"
	"testing"
)

func TestLastAnswers(t *testing.T) {
	for message, last := range map[string]bool{
		`{"type":"res","id":"1","payload":{"status":"ok"}}`:                                            true,
		`{"type":"res","id":"1","ok":false,"error":{"status":"accepted"}}`:                             true,
		`{"type":"res","id":"\",\"status\":\"accepted","payload":{"a":{"status":"accepted"}}}`:         true,
		`{"type":"res","payload":{"status":"accepted!","list":["status","accepted"]}}`:                 true,
		`{"type":"res","id":"\\","payload":{"a":[{}],"status":"accepted"}}`:                            false,
		`{ "payload" : { "status" : "accepted", "type": "event" }, "id": "1", "type" : "res" }`:        false,
		`{"type":"event","payload":{"type":"res"}}`:                                                    false,
		`{"payload":{"type":"res"},"type":"event"}`:                                                    false,
		`{"payload":{"status":["accepted"]},"id":"a very long id, longer than any word","type":"res"}`: true,
	} {
		for _, size := range []int{1, 7, 1000} {
			var c Count
			c.Sent([]byte("agent"), true)
			parts := slices.Collect(slices.Chunk([]byte(message), size))
			for i, part := range parts {
				c.Scan(part, i == 0, i == len(parts)-1)
			}
			if !c.Open() {
				t.Fatal("an answer counted before it was delivered")
			}
			if c.Delivered(); c.Open() == last {
				t.Errorf("%s in parts of %d: open is %v", message, size, c.Open())
			}
		}
	}
}

func TestOnlySomeMethodsAnswerTwice(t *testing.T) {
	var c Count
	for method, twice := range map[string]bool{"chat.send": false, "agent": true, "exec.approval.request": true, "unknown": true} {
		c.Sent([]byte(method), method != "unknown")
		c.Scan([]byte(`{"type":"res","payload":{"status":"accepted"}}`), true, true)
		if c.Delivered(); c.Open() != twice {
			t.Errorf("%s: open is %v", method, c.Open())
		}
		c.Scan([]byte(`{"type":"res"}`), true, true) // for some, one more than is owed
		c.Delivered()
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
