// Package events brings each person the events of their own runs.
//
// The feed receives every run once. The [Hub] makes each event once for the person whose it is,
// and hands it to each of their connections, a [Subscriber]. The feed waits for nobody, so each subscriber has
// an outbox, and the hub keeps all outboxes within one bound.
package events

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"methodgate/internal/confine"
	"methodgate/internal/confine/people"
	"methodgate/internal/report"
	"methodgate/internal/upstream/feed"
	"methodgate/internal/usage"
)

// The bounds on the bytes in all outboxes, where an event counts once however many subscribers await it.
const (
	crowdedBytes = 32 << 20 // beyond this, the person who holds most loses their waiting subscribers
	maxBytes     = 64 << 20 // beyond this, no event is taken until those have let go
)

// Why a subscriber is dropped.
var (
	ErrFeedLost = errors.New("gateway connection lost")
	ErrBehind   = errors.New("the client is too far behind with its events")
)

// A Hub is a [feed.Listener]. It is safe for concurrent use.
type Hub struct {
	report *report.Reporter
	held   atomic.Int64 // bytes

	mu        sync.Mutex // guards the rest, and is never held while a subscriber is called
	connected bool
	members   map[people.Person]*member
}

// A member is a person who has at least one subscriber.
type member struct {
	hub         *Hub
	subscribers []*Subscriber // the hub's lock guards it; it is replaced, and never changed
	held        atomic.Int64
}

func (m *member) charge(bytes int) {
	m.held.Add(int64(bytes))
	m.hub.held.Add(int64(bytes))
}

// NewHub returns a hub with no subscribers.
func NewHub(reporter *report.Reporter) *Hub {
	return &Hub{report: reporter, members: map[people.Person]*member{}}
}

// Held returns the bytes in all outboxes.
func (h *Hub) Held() int { return int(h.held.Load()) }

// Join opens a subscriber, which holds its events back until it is first flushed. toolEvents says
// that the client can follow a run's tool calls. Join returns nil while the feed is not connected.
func (h *Hub) Join(person people.Person, peer Peer, toolEvents bool) *Subscriber {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.connected {
		return nil
	}
	joined := h.members[person]
	if joined == nil {
		joined = &member{hub: h}
		h.members[person] = joined
	}
	subscriber := newSubscriber(person, joined, peer, toolEvents)
	joined.subscribers = append(slices.Clip(joined.subscribers), subscriber)
	return subscriber
}

func (h *Hub) leave(subscriber *Subscriber) {
	h.mu.Lock()
	defer h.mu.Unlock()
	left := subscriber.outbox.member
	left.subscribers = slices.DeleteFunc(slices.Clone(left.subscribers), func(other *Subscriber) bool { return other == subscriber })
	if len(left.subscribers) == 0 {
		delete(h.members, subscriber.person)
	}
}

func (h *Hub) subscribersOf(person people.Person) []*Subscriber {
	h.mu.Lock()
	defer h.mu.Unlock()
	if found := h.members[person]; found != nil {
		return found.subscribers
	}
	return nil
}

func (h *Hub) allSubscribers() (all []*Subscriber) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, found := range h.members {
		all = append(all, found.subscribers...)
	}
	return all
}

// OnEvent hands an event to the subscribers of the person whose it is.
func (h *Hub) OnEvent(received *feed.Event) {
	person, ok := people.OfSession(received.SessionKey)
	if !ok {
		return
	}
	source := source{name: received.Name, envelope: received.Envelope}
	for _, subscriber := range h.subscribersOf(person) {
		subscriber.receiveFeed(&source)
	}
}

// OnStop tells a person's subscribers why a run of theirs has been stopped.
func (h *Hub) OnStop(stop usage.Stop) {
	source := ownEvent(Failure(stop.SessionKey, confine.NewUUID(), stop.Why.Message))
	for _, subscriber := range h.subscribersOf(stop.Person) {
		subscriber.add([]byte("chat"), source)
		subscriber.outbox.flushLater()
	}
}

// OnIdle tells a person's connections that all of their runs have been counted.
func (h *Hub) OnIdle(person people.Person) {
	for _, subscriber := range h.subscribersOf(person) {
		subscriber.peer.Idle()
	}
}

// OnConnect lets subscribers join.
func (h *Hub) OnConnect() { h.setConnected(true) }

// OnGap tells every client, by a gap, that the feed has had one.
func (h *Hub) OnGap() {
	for _, subscriber := range h.allSubscribers() {
		subscriber.outbox.skip()
	}
}

// OnDisconnect drops every subscriber, which would receive no more replies.
func (h *Hub) OnDisconnect() {
	h.setConnected(false)
	for _, subscriber := range h.allSubscribers() {
		subscriber.peer.Drop(ErrFeedLost)
	}
}

func (h *Hub) setConnected(connected bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.connected = connected
}

// makeRoom drops the subscribers of the person with the most bytes queued, if the outboxes are near their bound.
func (h *Hub) makeRoom() {
	if h.held.Load() <= crowdedBytes {
		return
	}
	h.mu.Lock()
	var subscribers []*Subscriber
	var most int64
	for _, found := range h.members {
		if held := found.held.Load(); held > most {
			most = held
			subscribers = found.subscribers
		}
	}
	h.mu.Unlock()
	for _, subscriber := range subscribers {
		if subscriber.outbox.closeIfWaiting() {
			subscriber.peer.Drop(ErrBehind)
		}
	}
}
