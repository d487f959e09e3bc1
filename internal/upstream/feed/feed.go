// Package feed is the one connection on which the sidecar receives every run.
//
// The gateway sends each turn to every connection, so its work grows with the square of
// the crowd. People's own connections therefore ask for no runs. The feed gets each event
// once, and hands it to its listeners: the ledger, the hub of people's events, and the supervisor of their jobs.
package feed

import (
	"context"
	"errors"
	"sync"
	"time"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/rawjson"
	"methodgate/internal/report"
	"methodgate/internal/report/health"
	"methodgate/internal/upstream"
)

// An Event is one that names a session, or whose job does. It must not be changed.
type Event struct {
	Name       []byte
	Envelope   rawjson.Object
	Payload    rawjson.Object
	SessionKey []byte
}

// A Listener is called on the goroutine that reads the gateway, and must not block.
type Listener interface {
	OnConnect() // there is a new connection, and the events before it were missed
	OnEvent(*Event)
	OnGap()        // the gateway has dropped events before the next one
	OnDisconnect() // the connection has ended
}

// A Feed is safe for concurrent use.
type Feed struct {
	auth    *authn.Authority
	gateway *upstream.Gateway
	report  *report.Reporter
	wake    chan struct{}

	mu sync.Mutex    // guards up
	up chan struct{} // closed while it is connected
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
// receive each event in the order in which they are given.
func (f *Feed) Run(ctx context.Context, listeners ...Listener) {
	const shortestPause, longestPause = 100 * time.Millisecond, 2 * time.Second
	for ctx.Err() == nil {
		var retry <-chan time.Time
		if len(Keys(f.auth.Policy())) > 0 {
			err := f.listen(ctx, listeners)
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

var errEnded = errors.New("the connection has ended")

// listen returns errEnded once a connection has been up.
func (f *Feed) listen(ctx context.Context, listeners []Listener) (err error) {
	defer f.report.Recover("the feed", func() { err = report.ErrPanic })
	signingIn, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	reader := reader{report: f.report, listeners: listeners}
	subscription, err := f.gateway.Subscribe(signingIn, reader.read)
	if err != nil {
		return err
	}
	defer subscription.Close()
	defer f.setDown(listeners)
	f.setUp(listeners)
	for {
		select {
		case <-f.wake:
			if len(Keys(f.auth.Policy())) == 0 {
				return errEnded
			}
		case <-subscription.Done():
			f.Wake()
			return errEnded
		case <-ctx.Done():
			return errEnded
		}
	}
}

func (f *Feed) setUp(listeners []Listener) {
	f.mu.Lock()
	up := f.up
	f.mu.Unlock()
	for _, listener := range listeners {
		listener.OnConnect()
	}
	f.report.Health.Set(health.FeedDown, nil)
	close(up)
}

func (f *Feed) setDown(listeners []Listener) {
	f.mu.Lock()
	f.up = make(chan struct{})
	f.mu.Unlock()
	for _, listener := range listeners {
		listener.OnDisconnect()
	}
}

// Await waits until the feed is connected, or ctx ends.
func (f *Feed) Await(ctx context.Context) {
	f.mu.Lock()
	up := f.up
	f.mu.Unlock()
	select {
	case <-up:
		return
	default:
		f.Wake()
	}
	select {
	case <-up:
	case <-ctx.Done():
	}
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
	if string(event.Name) == "cron" {
		event.SessionKey = event.Payload.Get("job").Get("owner").Get("sessionKey").Unquoted()
	}
	if len(event.SessionKey) == 0 {
		return
	}
	for _, listener := range r.listeners {
		listener.OnEvent(event)
	}
}

func (r *reader) missed() {
	for _, listener := range r.listeners {
		listener.OnGap()
	}
}
