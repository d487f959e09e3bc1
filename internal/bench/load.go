package main

import (
	"bytes"
	"fmt"
	"strings"

	"github.com/gobwas/ws"
)

const (
	smallSize = 256
	eventSize = 300
	burstSize = 64 // events
	burstID   = "b"
)

// A load is what each connection does, again and again. In one trip it writes
// its requests at once, and reads all that they bring.
type load struct {
	name     string
	conns    int
	window   int // trips in flight, if more than one
	requests int
	refused  int  // of the requests
	size     int  // of a request
	burst    bool // a burst of events comes before the answer
	key      bool // with a key that hears every second event
	tls      bool // between client and proxy
}

func loads() []load {
	return []load{
		{name: "1 connection", conns: 1, requests: 1, size: smallSize},
		{name: "64 connections", conns: 64, requests: 1, size: smallSize},
		{name: "16 × 32 in flight", conns: 16, window: 32, requests: 1, size: smallSize},
		{name: "16 × 32 in one write", conns: 16, requests: 32, size: smallSize},
		{name: "4 × 1 MiB", conns: 4, requests: 1, size: 1 << 20},
		{name: "8 × event bursts", conns: 8, requests: 1, size: smallSize, burst: true},
		{name: "TLS, 64 connections", conns: 64, requests: 1, size: smallSize, tls: true},
		// One passes, since 1,000 refusals in a row would close the connection.
		{name: "16 × 32 in one write, 31 refused", conns: 16, requests: 32, refused: 31, size: smallSize},
		{name: "8 × bursts, key with filter", conns: 8, requests: 1, size: smallSize, burst: true, key: true},
	}
}

func (l load) needsSidecar() bool { return l.refused > 0 || l.key }

// counted returns the messages that one trip adds to the rate.
func (l load) counted() int {
	if l.burst {
		return burstSize
	}
	return l.requests
}

// expected returns the messages that a client reads in one trip.
func (l load) expected() int {
	switch {
	case l.key:
		return l.requests + burstSize/2
	case l.burst:
		return l.requests + burstSize
	}
	return l.requests
}

// frames returns what a client writes in one trip.
func (l load) frames() []byte {
	var out bytes.Buffer
	for i := range l.requests {
		id, method := fmt.Sprintf("%036d", i), "chat.send"
		if l.burst {
			id = burstID
		}
		if i < l.refused {
			method = "config.set"
		}
		head := fmt.Sprintf(`{"type":"req","id":%q,"method":%q,"params":{"sessionKey":"agent:main:main","deliver":false,"timeoutMs":30000,"message":"`, id, method)
		out.Write(clientFrame(padded(head, `"}}`, l.size)))
	}
	return out.Bytes()
}

// padded fills an open JSON string with words, to a message of the given size.
func padded(head, tail string, size int) string {
	const words = "pack my box with five dozen jugs "
	return head + strings.Repeat(words, size/len(words)+1)[:size-len(head)-len(tail)] + tail
}

func clientFrame(text string) []byte {
	return ws.MustCompileFrame(ws.MaskFrame(ws.NewTextFrame([]byte(text))))
}

func serverFrame(text string) []byte { return ws.MustCompileFrame(ws.NewTextFrame([]byte(text))) }
