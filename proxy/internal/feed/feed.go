// Package feed is the one connection on which the sidecar hears every run.
//
// The gateway sends each turn to every connection, so its work grows with the square of
// the crowd. People's own connections therefore ask for no runs. The feed gets each event
// once, and hands it to the connections of the person whose it is, and to the ledger.
package feed

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/confine"
	"methodgate/internal/rawjson"
	"methodgate/internal/upstream"
	"methodgate/proxy/internal/authn"
	"methodgate/proxy/internal/report"
)

// UserAgent tells the feed from the sidecar's other connections.
const UserAgent = "methodgate-feed"

// An Event is one that names a session. It must not be changed.
type Event struct {
	Name       []byte
	Envelope   rawjson.Object
	Payload    rawjson.Object
	SessionKey []byte
}

// A Listener is called on the goroutine that reads the gateway, and must not block.
type Listener interface {
	Hear(*Event)
	Missed() // some events before the next were not heard
	Lost()   // the connection has ended
}

// A Feed is safe for concurrent use.
type Feed struct {
	auth    *authn.Authority
	gateway *upstream.Gateway
	report  *report.Reporter
	wake    chan struct{}

	mu        sync.Mutex // guards the rest, and is never held while a listener is called
	who       frames.Identity
	connected bool
	up        chan struct{}                 // closed while it is connected
	people    map[confine.Person][]Listener // a list is replaced, and never changed
}

// New returns a feed that is not running.
func New(auth *authn.Authority, gateway *upstream.Gateway, reporter *report.Reporter) *Feed {
	return &Feed{
		auth:    auth,
		gateway: gateway,
		report:  reporter,
		wake:    make(chan struct{}, 1),
		up:      make(chan struct{}),
		people:  map[confine.Person][]Listener{},
	}
}

// Wake makes the feed look at the policy, and connect now if it is waiting to.
func (f *Feed) Wake() {
	select {
	case f.wake <- struct{}{}:
	default:
	}
}

// Keys returns the keys whose people a feed would serve.
func Keys(policy *authz.Policy) []*authz.Key {
	var keys []*authz.Key
	for key := range policy.Keys() {
		if key.Personal() && !key.Expired(time.Now()) {
			keys = append(keys, key)
		}
	}
	return keys
}

// Run keeps the connection for as long as the policy has people, until ctx ends. all
// hears every event, and misses some at each new connection.
//
// It signs in with a key's device, for the reason that [upstream.Gateway.Ask] gives, and
// tries the next key after a failure: one may still await approval.
func (f *Feed) Run(ctx context.Context, all Listener) {
	const shortestPause, longestPause = 100 * time.Millisecond, 2 * time.Second
	for attempt := 0; ctx.Err() == nil; attempt++ {
		var retry <-chan time.Time
		policy := f.auth.Policy()
		if keys := Keys(policy); len(keys) > 0 {
			who := f.gateway.Identity(keys[attempt%len(keys)], policy)
			if err := f.listen(ctx, who, all); err != nil && ctx.Err() == nil {
				const message = "cannot listen to the gateway, so people cannot connect and no tokens are counted"
				f.report.Advise(time.Minute, slog.LevelWarn, message, slog.Any("error", err))
			}
			retry = time.After(longestPause)
			time.Sleep(shortestPause)
		}
		select {
		case <-retry:
		case <-f.wake:
		case <-ctx.Done():
		}
	}
}

// listen returns nil once a connection has been up and has ended.
func (f *Feed) listen(ctx context.Context, who frames.Identity, all Listener) error {
	signingIn, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	reader := reader{feed: f, all: all}
	client, err := f.gateway.SignInToRead(signingIn, who, UserAgent, reader.read)
	if err != nil {
		return err
	}
	defer client.Close()
	if _, err := client.Call(signingIn, "sessions.subscribe", nil); err != nil {
		return err
	}
	f.setUp(who)
	all.Missed()
	defer f.setDown(all)
	for {
		select {
		case <-f.wake:
			if len(Keys(f.auth.Policy())) == 0 {
				return nil
			}
		case <-client.Done():
			f.Wake()
			return nil
		case <-ctx.Done():
			return nil
		}
	}
}

func (f *Feed) setUp(who frames.Identity) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.who = who
	f.connected = true
	close(f.up)
}

func (f *Feed) setDown(all Listener) {
	f.mu.Lock()
	f.connected = false
	f.up = make(chan struct{})
	f.mu.Unlock()
	all.Lost()
	for _, listener := range f.everyone() {
		listener.Lost()
	}
}

func (f *Feed) everyone() (all []Listener) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, listeners := range f.people {
		all = append(all, listeners...)
	}
	return all
}

// Await waits until the feed is connected, or ctx ends.
func (f *Feed) Await(ctx context.Context) error {
	f.mu.Lock()
	up := f.up
	connected := f.connected
	f.mu.Unlock()
	if connected {
		return nil
	}
	f.Wake()
	select {
	case <-up:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Join lets listener hear a person's events until Leave. It reports false, and does
// nothing, if the feed is not connected.
func (f *Feed) Join(person confine.Person, listener Listener) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.connected {
		f.people[person] = append(slices.Clip(f.people[person]), listener)
	}
	return f.connected
}

// Leave undoes Join.
func (f *Feed) Leave(person confine.Person, listener Listener) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.people[person] = slices.DeleteFunc(slices.Clone(f.people[person]), func(l Listener) bool { return l == listener })
	if len(f.people[person]) == 0 {
		delete(f.people, person)
	}
}

// Ask calls a method that reads. It goes by another connection, where a long answer holds up no event.
func (f *Feed) Ask(ctx context.Context, method string, params rawjson.Object) (rawjson.Value, error) {
	f.mu.Lock()
	who := f.who
	connected := f.connected
	f.mu.Unlock()
	if !connected {
		return nil, errors.New("the sidecar is not connected to the gateway")
	}
	return f.gateway.Ask(ctx, func() frames.Identity { return who }, method, params)
}

// A reader takes the events of one connection.
type reader struct {
	feed    *Feed
	all     Listener
	lastSeq int64
}

func (r *reader) read(envelope rawjson.Object) {
	if seq := envelope.Get("seq").Int(); seq != 0 {
		if r.lastSeq != 0 && seq != r.lastSeq+1 { // the gateway has found us slow
			r.all.Missed()
			for _, listener := range r.feed.everyone() {
				listener.Missed()
			}
		}
		r.lastSeq = seq
	}
	event := &Event{Name: envelope.Get("event").Unquoted(), Envelope: envelope, Payload: envelope.Get("payload").Object()}
	event.SessionKey = event.Payload.Get("sessionKey").Unquoted()
	if len(event.SessionKey) == 0 {
		return
	}
	r.all.Hear(event) // first, so that whoever hears of a reply finds it counted
	person, ok := confine.PersonOf(event.SessionKey)
	if !ok {
		return
	}
	r.feed.mu.Lock()
	listeners := r.feed.people[person]
	r.feed.mu.Unlock()
	for _, listener := range listeners {
		listener.Hear(event)
	}
}
