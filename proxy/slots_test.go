package proxy_test

import (
	"fmt"
	"strings"
	"testing"

	"methodgate/proxy"
)

const requestSlots = 16

// fillSlots leaves each of a client's slots with a request that has no answer.
func fillSlots(client, gateway *wire, request string) {
	client.t.Helper()
	for range requestSlots {
		client.send(request)
		gateway.text()
	}
}

func (r *rig) expectWaiting(want int) {
	r.t.Helper()
	eventually(r.t, fmt.Sprint(want, " requests to wait"), func() bool { return r.Stats().Waiting == want })
}

func TestOnePersonsRequestsWaitInOrderAndHoldUpNobodyElse(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	al, own := c.join("al")
	const requests = 1000
	for i := range requests {
		al.send(call("q", "sessions.list", fmt.Sprintf(`{"offset":%d}`, i)))
	}
	c.expectWaiting(requests - requestSlots)
	bo, bos := c.join("bo")
	relay(bo, bos, 1, "sessions.list", "{}", "{}")
	for i := range requests {
		contains(t, own.text(), fmt.Sprintf(`"offset":%d`, i))
		own.send(result(fmt.Sprint(i+1), "{}"))
		al.text()
	}
}

func TestSlotsAreSharedByAHoldersConnectionsAndWires(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	first, firsts := c.join("al")
	fillSlots(first, firsts, req("q", "sessions.list"))
	second, seconds := c.join("al")
	second.send(req("q", "health"))
	c.expectWaiting(1)
	answer := make(chan string)
	go func() {
		answer <- c.post("/v1/responses", bearer("k")+"\nX-OpenClaw-Session-Key: later", `{"user":"al"}`)
	}()
	c.expectWaiting(2)
	if c.called("sessions.describe", "later") {
		t.Error("the sidecar has asked about a request that has no slot")
	}
	firsts.send(result("1", "{}"))
	contains(t, seconds.text(), "health")
	c.expectWaiting(1)
	first.Close() // which frees the rest
	contains(t, <-answer, "200")
	firsts.expectClose(1001)
}

func TestAStopNeverWaitsForASlot(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{UpstreamToken: gatewayToken, Policy: boundPolicy(shop)})
	client, own, _, _ := r.login("k")
	fillSlots(client, own, req("q", "sessions.list"))
	client.send(send("hi"))
	r.expectWaiting(1)
	client.send(call("s", "chat.abort", `{"sessionKey":"main"}`))
	contains(t, own.text(), "chat.abort")
	contains(t, client.text(), "stopped before it began")
}

func TestALongPollDoesNotKeepItsSlot(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	al, own := c.join("al")
	fillSlots(al, own, call("q", "agent.wait", `{"runId":"r"}`))
	al.send(req("q", "health"))
	contains(t, own.text(), "health")
}

func TestBeyondWhatMayWaitAClientIsNotRead(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	al, own := c.join("al")
	fillSlots(al, own, req("q", "sessions.list"))
	large := call("q", "sessions.search", `{"query":"`+strings.Repeat("x", 9<<20)+`"}`)
	al.send(large, large, req("last", "terminal.open"))
	c.expectWaiting(2)
	own.send(result("1", "{}"))
	contains(t, al.text(), `"id":"q"`) // and not yet the refusal of the last
	own.text()
	own.send(result("2", "{}"))
	own.text()
	contains(t, al.text()+al.text(), `"id":"last"`)
}
