package main

import (
	"bytes"
	"cmp"
	"fmt"
	"strings"

	"github.com/gobwas/ws"
)

const (
	smallSize = 256
	eventSize = 300
	burstSize = 64 // events
	largeSize = 1 << 20
	burstID   = "b"
	largeID   = "l"

	english  = "pack my box with five dozen jugs "
	japanese = `明日の会議は\"午後三時\"からです。資料を確認して、返信してください。\n`
)

// A load is what each connection does, again and again. In one trip it writes
// its requests at once, and reads all that they bring.
type load struct {
	name     string
	conns    int
	window   int // trips in flight, if more than one
	requests int
	refused  int    // of the requests
	size     int    // of a request
	chat     bool   // a request's text is Japanese, with escapes
	asks     string // for burstID or largeID, in place of a small answer
	brief    bool   // each trip is on a new connection, which it closes
	reads    bool   // it calls chat.history, for which the sidecar need not ask the gateway about the session
	key      keyKind
	tls      bool // between client and proxy
	http     bool // its request is a chat completion
}

// A keyKind is the rest of a key's entry. The peers ignore it.
type keyKind string

const (
	plainKey    keyKind = "role: operator"
	filteredKey keyKind = "allow: [chat.send], events: [chat]" // it hears every second event
	openAIKey   keyKind = "openai: true"
	boundKey    keyKind = "agent: shop"
	privateKey  keyKind = "agent: shop, sessions: private"
)

func loads() []load {
	return []load{
		{name: "1 connection", conns: 1, requests: 1, size: smallSize},
		{name: "64 connections", conns: 64, requests: 1, size: smallSize},
		{name: "16 × 32 in flight", conns: 16, window: 32, requests: 1, size: smallSize},
		{name: "16 × 32 in one write", conns: 16, requests: 32, size: smallSize},
		{name: "4 × 1 MiB requests", conns: 4, requests: 1, size: largeSize},
		{name: "4 × 1 MiB answers", conns: 4, requests: 1, size: smallSize, asks: largeID},
		{name: "8 × event bursts", conns: 8, requests: 1, size: smallSize, asks: burstID},
		{name: "8 × connect, call, close", conns: 8, requests: 1, size: smallSize, brief: true},
		{name: "8 × connect, call, close, with a key", conns: 8, requests: 1, size: smallSize, brief: true, key: plainKey},
		{name: "16 × 4 KiB of chat text", conns: 16, requests: 1, size: 4 << 10, chat: true},
		{name: "4 × 1 MiB of chat text", conns: 4, requests: 1, size: largeSize, chat: true},
		{name: "TLS, 64 connections", conns: 64, requests: 1, size: smallSize, tls: true},
		{name: "64 connections, bound key", conns: 64, requests: 1, size: smallSize, key: boundKey},
		{name: "64 connections, private key", conns: 64, requests: 1, size: smallSize, key: privateKey},
		{name: "64 connections, bound key, reads", conns: 64, requests: 1, size: smallSize, key: boundKey, reads: true},
		{name: "64 connections, private key, reads", conns: 64, requests: 1, size: smallSize, key: privateKey, reads: true},
		{name: "HTTP, 2 clients", conns: 2, requests: 1, size: smallSize, key: openAIKey, http: true},
		{name: "HTTP, 16 clients", conns: 16, requests: 1, size: smallSize, key: openAIKey, http: true},
		// One passes, since 1,000 refusals in a row would close the connection.
		{name: "16 × 32 in one write, 31 refused", conns: 16, requests: 32, refused: 31, size: smallSize},
		{name: "8 × bursts, key with filter", conns: 8, requests: 1, size: smallSize, asks: burstID, key: filteredKey},
	}
}

func (l load) needsSidecar() bool { return l.refused > 0 || l.key == filteredKey }

// counted returns the messages that one trip adds to the rate.
func (l load) counted() int {
	if l.asks == burstID {
		return burstSize
	}
	return l.requests
}

// expected returns the messages that a client reads in one trip.
func (l load) expected() int {
	switch {
	case l.key == filteredKey:
		return l.requests + burstSize/2
	case l.asks == burstID:
		return l.requests + burstSize
	}
	return l.requests
}

// frames returns what a client writes in one trip.
func (l load) frames() []byte {
	if l.http {
		return l.completion()
	}
	var out bytes.Buffer
	for i := range l.requests {
		id := cmp.Or(l.asks, fmt.Sprintf("%0*d", idSize, i))
		method := "chat.send"
		words := english
		more := ""
		if l.chat {
			words = japanese
		}
		if l.key == boundKey || l.key == privateKey {
			more = `"idempotencyKey":"k",`
		}
		if i < l.refused {
			method = "config.set"
		}
		head := fmt.Sprintf(
			`{"type":"req","id":%q,"method":%q,"params":{"sessionKey":"agent:shop:main","deliver":false,"timeoutMs":30000,%s"message":"`,
			id,
			method,
			more,
		)
		if l.reads {
			head = fmt.Sprintf(`{"type":"req","id":%q,"method":"chat.history","params":{"sessionKey":"agent:shop:main","cursor":"`, id)
		}
		out.Write(clientFrame(padded(head, words, `"}}`, l.size)))
	}
	return out.Bytes()
}

// padded fills an open JSON string with words, to a message of the given size.
func padded(head, words, tail string, size int) string {
	room := size - len(head) - len(tail)
	return head + strings.Repeat(words, room/len(words)) + strings.Repeat(".", room%len(words)) + tail
}

func clientFrame(text string) []byte {
	return ws.MustCompileFrame(ws.MaskFrame(ws.NewTextFrame([]byte(text))))
}

func serverFrame(text string) []byte { return ws.MustCompileFrame(ws.NewTextFrame([]byte(text))) }
