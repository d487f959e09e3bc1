// Package feed is the one connection on which the sidecar hears every run.
//
// The gateway sends each turn to every connection, so its work grows with the square of
// the crowd. People's own connections therefore ask for no runs. The feed gets each event
// once, and hands it to its listeners: the ledger, and the hub of people's events.
package feed

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"methodgate/authz"
	"methodgate/internal/health"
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
	Found() // there is a new connection, and whatever came before it was not heard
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

	mu  sync.Mutex    // guards the rest
	key *authz.Key    // whose device it has signed in with; nil unless it is connected
	up  chan struct{} // closed while it is connected
}

// New returns a feed that is not running.
func New(auth *authn.Authority, gateway *upstream.Gateway, reporter *report.Reporter) *Feed {
	return &Feed{auth: auth, gateway: gateway, report: reporter, wake: make(chan struct{}, 1), up: make(chan struct{})}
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

// Run keeps the connection for as long as the policy has people, until ctx ends. The listeners
// hear each event in the order in which they are given.
func (f *Feed) Run(ctx context.Context, listeners ...Listener) {
	const shortestPause, longestPause = 100 * time.Millisecond, 2 * time.Second
	var lastGood string
	for ctx.Err() == nil {
		var retry <-chan time.Time
		if keys := Keys(f.auth.Policy()); len(keys) > 0 {
			err := f.listenAsAny(ctx, keys, &lastGood, listeners)
			if ctx.Err() == nil && len(Keys(f.auth.Policy())) > 0 {
				f.report.Health.Set(health.FeedDown, err)
			}
			retry = time.After(longestPause)
			time.Sleep(shortestPause)
		} else {
			f.report.Health.Set(health.FeedDown, nil)
		}
		select {
		case <-retry:
		case <-f.wake:
		case <-ctx.Done():
		}
	}
}

// listenAsAny signs in with a key's device, for the reason that [upstream.Gateway.Ask] gives. It starts
// with the key that worked last, and goes straight on to the next if the gateway refuses that device.
func (f *Feed) listenAsAny(ctx context.Context, keys []*authz.Key, lastGood *string, listeners []Listener) (err error) {
	first := max(slices.IndexFunc(keys, func(key *authz.Key) bool { return key.Name == *lastGood }), 0)
	for _, key := range slices.Concat(keys[first:], keys[:first]) {
		err = f.listen(ctx, key, listeners)
		if errors.Is(err, errEnded) {
			*lastGood = key.Name
		}
		why, refused := errors.AsType[*upstream.Rejection](err)
		aboutDevice := refused && !why.AboutSecret() && why.Cause() != upstream.Starting
		if !aboutDevice && !errors.Is(err, upstream.ErrCannotRead) {
			break
		}
	}
	return err
}

var errEnded = errors.New("the connection has ended")

// listen returns errEnded once a connection has been up.
func (f *Feed) listen(ctx context.Context, key *authz.Key, listeners []Listener) (err error) {
	defer f.report.Recover("the feed", func() { err = report.ErrPanic })
	signingIn, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	reader := reader{report: f.report, listeners: listeners}
	client, err := f.gateway.SignInToRead(signingIn, f.gateway.Identity(key, f.auth.Policy()), UserAgent, reader.read)
	if err != nil {
		return err
	}
	defer client.Close()
	if _, err := client.Call(signingIn, "sessions.subscribe", nil); err != nil {
		return err
	}
	defer f.setDown(listeners)
	f.setUp(key, listeners)
	for {
		select {
		case <-f.wake:
			if len(Keys(f.auth.Policy())) == 0 {
				return errEnded
			}
		case <-client.Done():
			f.Wake()
			return errEnded
		case <-ctx.Done():
			return errEnded
		}
	}
}

func (f *Feed) setUp(key *authz.Key, listeners []Listener) {
	f.mu.Lock()
	f.key = key
	up := f.up
	f.mu.Unlock()
	for _, listener := range listeners {
		listener.Found()
	}
	f.report.Health.Set(health.FeedDown, nil)
	close(up)
}

func (f *Feed) setDown(listeners []Listener) {
	f.mu.Lock()
	f.key = nil
	f.up = make(chan struct{})
	f.mu.Unlock()
	for _, listener := range listeners {
		listener.Lost()
	}
}

// Await waits until the feed is connected, or ctx ends.
func (f *Feed) Await(ctx context.Context) {
	f.mu.Lock()
	up := f.up
	connected := f.key != nil
	f.mu.Unlock()
	if !connected {
		f.Wake()
	}
	select {
	case <-up:
	case <-ctx.Done():
	}
}

// Key returns a key whose device the gateway lets in, or nil while the feed is not connected.
func (f *Feed) Key() *authz.Key {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.key
}

// A reader takes the events of one connection.
type reader struct {
	report    *report.Reporter
	listeners []Listener
	lastSeq   int64
}

func (r *reader) read(envelope rawjson.Object) {
	defer r.report.Recover("the feed", r.missed) // the ledger then finds what the event would have told
	if seq := envelope.Get("seq").Int(); seq != 0 {
		if r.lastSeq != 0 && seq != r.lastSeq+1 { // the gateway has found us slow
			r.missed()
		}
		r.lastSeq = seq
	}
	event := &Event{Name: envelope.Get("event").Unquoted(), Envelope: envelope, Payload: envelope.Get("payload").Object()}
	event.SessionKey = event.Payload.Get("sessionKey").Unquoted()
	if len(event.SessionKey) == 0 {
		return
	}
	for _, listener := range r.listeners {
		listener.Hear(event)
	}
}

func (r *reader) missed() {
	for _, listener := range r.listeners {
		listener.Missed()
	}
}
