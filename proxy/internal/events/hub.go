// Package events brings each person the events of their own runs.
//
// The feed hears every run once. The [Hub] makes each event once for the person whose it is,
// and hands it to each of their connections, a [Tab]. The feed waits for nobody, so each tab has
// an outbox, and the hub keeps all outboxes within one bound.
package events

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"methodgate/internal/confine/people"
	"methodgate/internal/report"
	"methodgate/internal/upstream/feed"
)

// The bounds on the bytes in all outboxes, where an event counts once however many tabs await it.
const (
	crowdedBytes = 32 << 20 // beyond this, the person who holds most loses their waiting tabs
	maxBytes     = 64 << 20 // beyond this, no event is taken until those have let go
)

// Why a tab is dropped.
var (
	ErrFeedLost = errors.New("gateway connection lost")
	ErrBehind   = errors.New("the client is too far behind with its events")
)

// A Hub is a [feed.Listener]. It is safe for concurrent use.
type Hub struct {
	report *report.Reporter
	held   atomic.Int64 // bytes

	mu        sync.Mutex // guards the rest, and is never held while a tab is called
	connected bool
	members   map[people.Person]*member
}

// A member is a person who has tabs open.
type member struct {
	hub  *Hub
	tabs []*Tab // the hub's lock guards it; it is replaced, and never changed
	held atomic.Int64
}

func (m *member) charge(bytes int) {
	m.held.Add(int64(bytes))
	m.hub.held.Add(int64(bytes))
}

// NewHub returns a hub with no tabs.
func NewHub(reporter *report.Reporter) *Hub {
	return &Hub{report: reporter, members: map[people.Person]*member{}}
}

// Held returns the bytes in all outboxes.
func (h *Hub) Held() int { return int(h.held.Load()) }

// Join opens a tab, which holds its events back until it is first flushed. toolEvents says
// that the client can follow a run's tool calls. Join returns nil while the feed is not connected.
func (h *Hub) Join(person people.Person, peer Peer, toolEvents bool) *Tab {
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
	tab := newTab(person, joined, peer, toolEvents)
	joined.tabs = append(slices.Clip(joined.tabs), tab)
	return tab
}

func (h *Hub) leave(tab *Tab) {
	h.mu.Lock()
	defer h.mu.Unlock()
	left := tab.outbox.member
	left.tabs = slices.DeleteFunc(slices.Clone(left.tabs), func(other *Tab) bool { return other == tab })
	if len(left.tabs) == 0 {
		delete(h.members, tab.person)
	}
}

func (h *Hub) tabsOf(person people.Person) []*Tab {
	h.mu.Lock()
	defer h.mu.Unlock()
	if found := h.members[person]; found != nil {
		return found.tabs
	}
	return nil
}

func (h *Hub) allTabs() (all []*Tab) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, found := range h.members {
		all = append(all, found.tabs...)
	}
	return all
}

// Hear hands an event to the tabs of the person whose it is.
func (h *Hub) Hear(heard *feed.Event) {
	person, ok := people.OfSession(heard.SessionKey)
	if !ok {
		return
	}
	source := source{name: heard.Name, envelope: heard.Envelope}
	for _, tab := range h.tabsOf(person) {
		tab.hearFeed(&source)
	}
}

// Found lets tabs join.
func (h *Hub) Found() { h.setConnected(true) }

// Missed tells every client, by a gap, that the feed has had one.
func (h *Hub) Missed() {
	for _, tab := range h.allTabs() {
		tab.outbox.skip()
	}
}

// Lost drops every tab, which would hear no more replies.
func (h *Hub) Lost() {
	h.setConnected(false)
	for _, tab := range h.allTabs() {
		tab.peer.Drop(ErrFeedLost)
	}
}

func (h *Hub) setConnected(connected bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.connected = connected
}

// makeRoom sheds the person who holds most, if the outboxes are crowded.
func (h *Hub) makeRoom() {
	if h.held.Load() <= crowdedBytes {
		return
	}
	h.mu.Lock()
	var tabs []*Tab
	var most int64
	for _, found := range h.members {
		if held := found.held.Load(); held > most {
			most = held
			tabs = found.tabs
		}
	}
	h.mu.Unlock()
	for _, tab := range tabs {
		if tab.outbox.closeIfWaiting() {
			tab.peer.Drop(ErrBehind)
		}
	}
}
