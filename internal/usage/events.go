package usage

import (
	"methodgate/internal/confine/people"
	"methodgate/internal/rawjson"
	"methodgate/internal/upstream/feed"
)

// OnConnect reconciles the usage that was missed while the feed was disconnected.
func (l *Ledger) OnConnect() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.connected = true
	l.openGap()
}

// OnGap reconciles the usage in the events that the gateway has dropped.
func (l *Ledger) OnGap() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.openGap()
}

// OnDisconnect makes the runs of keys with a budget wait for the next catch-up.
func (l *Ledger) OnDisconnect() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.connected = false
}

// OnEvent counts a reply at once, and has a session read when a run in it may have ended.
func (l *Ledger) OnEvent(event *feed.Event) {
	name := string(event.Name)
	if name != "session.message" && name != "sessions.changed" && name != "agent" {
		return
	}
	key := withoutRun(string(event.SessionKey))
	payer, ok := l.payer(key, event.Payload.Get("spawnedBy").Text())
	if !ok {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.db == nil { // opening it starts a catch-up
		return
	}
	switch name {
	case "session.message":
		l.onMessage(l.session(key, payer), event.Payload)
	case "sessions.changed":
		l.onChange(key, payer, event.Payload)
	default:
		if event.Payload.Get("stream").Text() == "assistant" {
			l.session(key, payer).streamed += int64(len(event.Payload.Get("data").Get("delta").Unquoted()))
		}
	}
}

func (l *Ledger) onChange(key string, payer people.Person, payload rawjson.Object) {
	switch phase := payload.Get("phase").Text() + payload.Get("reason").Text(); phase {
	case "start":
		s := l.session(key, payer)
		s.seen.started = true
		l.checkStart(s, payload.Get("runId").Text())
	case "chat.title":
		s := l.session(key, payer)
		s.titled = true
		l.readSoon(s, 0)
	case "end", "error":
		s := l.session(key, payer)
		s.endRun(payload.Get("runId").Text())
		l.readSoon(s, 0)
	case "agent.input.settled", "compact", "reset":
		l.readSoon(l.session(key, payer), 0)
	}
}

func (l *Ledger) onMessage(s *session, payload rawjson.Object) {
	received := readMessage(payload.Get("message"), payload.Get("messageId").Text())
	s.changes++
	switch received.role {
	case "user":
		s.unanswered = received
		s.steer(received)
	case "assistant":
		s.unanswered = message{}
		s.streamed = 0
		if !received.injected {
			l.checkCall(s)
		}
		l.onReply(s, received)
	}
}

// onReply counts a reply at once if the event tells its whole cost, and else has the session read.
func (l *Ledger) onReply(s *session, reply message) {
	const maxDeferred = 256
	made := reply.own()
	made.abridged = true
	switch {
	case !reply.reported():
		l.readSoon(s, 0)
	case made.needsPriceList() && len(s.deferred) < maxDeferred:
		s.deferred = append(s.deferred, made)
		l.readSoon(s, 0)
	default:
		l.count(s.person, made, 0)
	}
}

// Connected reports whether the feed is.
func (l *Ledger) Connected() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.connected
}
