package upstream

import (
	"context"
	"sync"
	"time"

	"methodgate/internal/report/health"
	"methodgate/internal/upstream/protocol"
)

// The gateway locks an address out for five minutes once it has sent ten wrong secrets
// in one minute, and a repair does not end the wait. The secret can go stale at any
// moment, so the sidecar never has more than six unconfirmed copies on their way.
// Once one is refused, it offers three more a minute: nine in all.
//
// That limit also keeps a crowd that connects at once under the gateway's limit of
// 32 sockets that have not authenticated.
const (
	maxHandshakes   = 4
	maxHTTPOffers   = 2
	refusedInterval = 20 * time.Second
)

// A secret is one value of the gateway's token or password, with the gateway's answers to it.
type secret struct {
	text       string
	handshakes chan struct{} // a semaphore
	confirming chan struct{} // a lock that a waiter can give up on
	health     *health.Board

	mu         sync.Mutex // guards the rest
	httpOffers int        // since the gateway last accepted it
	refusal    *Rejection // nil unless the gateway's last word was that it is wrong
	nextOffer  time.Time  // after a refusal
}

// SetSecret sets the gateway's shared token or password.
func (g *Gateway) SetSecret(text string) {
	if old := g.secret.Load(); old == nil || old.text != text {
		g.secret.Store(&secret{
			text:       text,
			handshakes: make(chan struct{}, maxHandshakes),
			confirming: make(chan struct{}, 1),
			health:     g.Health,
		})
	}
}

// Secret returns the gateway's shared token or password.
func (g *Gateway) Secret() string { return g.secret.Load().text }

// mayOffer returns the gateway's last refusal, unless it is time to try again.
func (s *secret) mayOffer() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.refusal == nil {
		return nil
	}
	if time.Now().Before(s.nextOffer) {
		return s.refusal
	}
	s.nextOffer = time.Now().Add(refusedInterval)
	return nil
}

func (s *secret) accepted() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.health.Set(health.TokenRefused, nil)
	s.refusal = nil
	s.httpOffers = 0
}

func (s *secret) refused(why *Rejection) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.health.Set(health.TokenRefused, why)
	s.refusal = why
	s.nextOffer = time.Now().Add(refusedInterval)
}

func (s *secret) hasHTTPOffer() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.refusal == nil && s.httpOffers < maxHTTPOffers
}

func (s *secret) takeHTTPOffer() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.refusal != nil || s.httpOffers == maxHTTPOffers {
		return false
	}
	s.httpOffers++
	return true
}

// A HandshakeSlot permits one handshake with the gateway's secret.
type HandshakeSlot struct {
	secret  *secret
	current bool // the handshake offers that secret, and not one that has just been replaced
	end     sync.Once
}

// AcquireHandshakeSlot waits until who may authenticate. Its error is ctx's, or a [*Rejection] while
// the secret is known to be wrong.
func (g *Gateway) AcquireHandshakeSlot(ctx context.Context, who protocol.Identity) (*HandshakeSlot, error) {
	secret := g.secret.Load()
	select {
	case secret.handshakes <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if err := secret.mayOffer(); err != nil {
		<-secret.handshakes
		return nil, err
	}
	return &HandshakeSlot{secret: secret, current: who.Token == secret.text}, nil
}

// End takes the gateway's answer, or nil if none came. Only the first call counts.
func (t *HandshakeSlot) End(hello *protocol.Hello) {
	t.end.Do(func() {
		defer func() { <-t.secret.handshakes }()
		if hello == nil || !t.current {
			return
		}
		if hello.OK {
			t.secret.accepted()
		} else if why := RejectionOf(hello); why.Cause() == WrongSecret {
			t.secret.refused(why)
		}
	})
}

// OfferOnHTTP waits until a request may carry the secret. The caller must call accepted
// if the gateway takes it. An answer can take minutes, so when too many are outstanding,
// the sidecar confirms the secret in their place.
func (g *Gateway) OfferOnHTTP(ctx context.Context, who protocol.Identity) (accepted func(), err error) {
	for {
		secret := g.secret.Load()
		if secret.takeHTTPOffer() {
			return secret.accepted, nil
		}
		who.Token = secret.text
		if err := g.confirm(ctx, secret, who); err != nil {
			return nil, err
		}
	}
}

// confirm asks any small question on the sidecar's own connection. The gateway answers none on a
// connection that authenticated with a secret which is no longer its own, so an answer is as good as a handshake.
func (g *Gateway) confirm(ctx context.Context, secret *secret, who protocol.Identity) error {
	select {
	case secret.confirming <- struct{}{}:
		defer func() { <-secret.confirming }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if secret.hasHTTPOffer() { // it was confirmed while this request waited
		return nil
	}
	if _, err := g.Call(ctx, "last-heartbeat", nil); err == nil {
		secret.accepted()
		return nil
	}
	_, err := g.Login(ctx, who, 0) // which tells why, if it is the secret
	return err
}
