package owner

import (
	"cmp"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/report"
)

// Activity remembers when each key and user was last seen, and last refused, since the sidecar started.
// It is safe for concurrent use.
type Activity struct {
	keys, users *lru.Cache[authn.Holder, seen] // apart, so that no crowd of users pushes a key out
}

type seen struct {
	at      time.Time
	refusal Refusal
}

// A Refusal is the last that a key or a user has met.
type Refusal struct {
	At     time.Time    `json:"at"`
	Code   authz.Reason `json:"code"`
	Reason string       `json:"reason"`
}

// NewActivity returns one that has seen nothing.
func NewActivity() *Activity {
	const maxKeys, maxUsers = 10_000, 50_000
	// These fail only for a size below 1.
	keys, _ := lru.New[authn.Holder, seen](maxKeys)
	users, _ := lru.New[authn.Holder, seen](maxUsers)
	return &Activity{keys: keys, users: users}
}

// Observe leaves out the requests that pass on a socket, of which there are too many. Their connection's beginning and end are enough.
func (a *Activity) Observe(event *report.Event) {
	if event.Kind == report.Request && event.Outcome == report.Allow || event.Client == nil || event.Client.Key == nil {
		return
	}
	now := time.Now().UTC().Truncate(time.Second)
	var refusal Refusal
	if event.Outcome == report.Deny && !event.Routine {
		refusal = Refusal{At: now, Code: event.Decision.Reason, Reason: inWords(event)}
	}

	note := func(recent *lru.Cache[authn.Holder, seen], holder authn.Holder) {
		before, _ := recent.Peek(holder)
		recent.Add(holder, seen{at: now, refusal: cmp.Or(refusal, before.refusal)})
	}
	note(a.keys, authn.Holder{Key: event.Client.Key.Name})
	if event.Client.User != "" {
		note(a.users, authn.Holder{Key: event.Client.Key.Name, User: event.Client.User})
	}
}

// inWords names the method only if the policy does, since any other is the client's own text.
func inWords(event *report.Event) string {
	const longest = 200
	words := strings.TrimPrefix(event.Decision.Message, "unauthorized: ")
	words = strings.ToValidUTF8(words[:min(len(words), longest)], "")
	if event.Kind == report.Request && event.Decision.Method != "" {
		return event.Decision.Method + ": " + words
	}
	return words
}

// all returns a copy.
func (a *Activity) all() map[authn.Holder]seen {
	copied := map[authn.Holder]seen{}
	for _, recent := range []*lru.Cache[authn.Holder, seen]{a.keys, a.users} {
		for _, holder := range recent.Keys() {
			copied[holder], _ = recent.Peek(holder)
		}
	}
	return copied
}
