package proxy

import (
	"context"
	"errors"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/gobwas/ws"

	"methodgate/authz"
	"methodgate/proxy/internal/authn"
)

// A registry knows every session, and every HTTP request that a key has open. It
// keeps their grants current, and holds the sessions to the connection limit.
type registry struct {
	auth    *authn.Authority
	limit   int
	observe bool

	mu       sync.Mutex // also orders policy changes against new grants
	sessions map[*session]seat
	signedIn int
	byKey    map[string]int // of signedIn
	streams  map[*stream]struct{}
}

// A seat is a session's place under the connection limit.
type seat struct {
	taken bool
	key   string
}

// A stream is a key's HTTP request.
type stream struct {
	grant   *authn.Grant
	allowed func(*authn.Grant) bool
	cancel  context.CancelCauseFunc
	expiry  *time.Timer
}

func newRegistry(auth *authn.Authority, limit int, observe bool) *registry {
	return &registry{auth: auth, limit: limit, observe: observe, sessions: map[*session]seat{}, byKey: map[string]int{}, streams: map[*stream]struct{}{}}
}

func (r *registry) add(s *session) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sessions[s] = seat{}
}

func (r *registry) remove(s *session) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.unseat(s)
	delete(r.sessions, s)
}

func (r *registry) list() []*session {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Keys(r.sessions))
}

func (r *registry) count() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.sessions)
}

var errFull = errors.New("too many connections (METHODGATE_MAX_CONNECTIONS)")

// full reports whether no client at all could sign in now.
func (r *registry) full() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.signedIn < r.limit {
		return false
	}
	for key := range r.auth.Policy().Keys() {
		if r.byKey[key.Name] < r.signedIn && r.auth.Keys {
			return false
		}
	}
	return true
}

// hasRoom reports whether one of the key's connections could sign in now.
func (r *registry) hasRoom(key *authz.Key) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.signedIn < r.limit || r.overShare(key.Name) != ""
}

// overShare returns the key that must give a seat up to the named one, if any.
// So a key may fill the limit, but only until another one comes.
func (r *registry) overShare(name string) (heaviest string) {
	most := r.byKey[name] + 1
	for key, n := range r.byKey {
		if n > most {
			heaviest, most = key, n
		}
	}
	return heaviest
}

// signIn gives a session its grant and a seat.
func (r *registry) signIn(s *session, who authz.Principal, gateway authn.Gateway, device string) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	grant, err := r.auth.Grant(who, gateway)
	if err != nil {
		return err
	}
	name := (&Client{Key: grant.Who.Key}).KeyName()
	if r.signedIn >= r.limit && !r.displace(r.overShare(name)) {
		return errFull
	}
	r.sessions[s] = seat{true, name}
	r.signedIn++
	r.byKey[name]++
	r.assign(s, grant, device)
	return nil
}

// displace ends the newest session of the named key.
func (r *registry) displace(name string) bool {
	if name == "" {
		return false
	}
	var newest *session
	for s, seat := range r.sessions {
		if seat.key == name && (newest == nil || s.id > newest.id) {
			newest = s
		}
	}
	r.unseat(newest)
	newest.end(&ending{statusTryAgainLater, "another key needs this connection's place (METHODGATE_MAX_CONNECTIONS)", Displaced})
	return true
}

func (r *registry) unseat(s *session) {
	if was := r.sessions[s]; was.taken {
		r.sessions[s] = seat{}
		r.signedIn--
		if r.byKey[was.key]--; r.byKey[was.key] == 0 {
			delete(r.byKey, was.key)
		}
	}
}

func (r *registry) assign(s *session, grant *authn.Grant, device string) {
	who := grant.Who
	a := &access{grant, Client{Conn: s.id, Addr: s.addr, Device: device, Key: who.Key, Role: who.Role, Scopes: who.Scopes}}
	if !r.observe {
		a.client.Scopes = grant.Policy.Narrow(who.Scopes)
	}
	s.access.Store(a)
	if who.Key == nil || who.Key.Expires.IsZero() {
		s.endAfter(0, nil)
	} else {
		s.endAfter(time.Until(who.Key.Expires), revoked(authn.ErrExpired))
	}
}

func revoked(cause error) *ending {
	if errors.Is(cause, authn.ErrExpired) {
		return &ending{ws.StatusPolicyViolation, cause.Error(), Expired}
	}
	return &ending{ws.StatusPolicyViolation, cause.Error(), Revoked}
}

// follow cancels a key's HTTP request when a policy no longer allows it, until
// the returned function is called.
func (r *registry) follow(st *stream) (stop func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.streams[st] = struct{}{}
	st.expiry = time.AfterFunc(math.MaxInt64, func() { st.cancel(authn.ErrExpired) })
	r.renew(st) // the policy may have changed since the grant was made
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		st.expiry.Stop()
		delete(r.streams, st)
	}
}

func (r *registry) renew(st *stream) {
	switch grant, err := r.auth.Renew(st.grant); {
	case err != nil:
		st.cancel(err)
	case !st.allowed(grant):
		st.cancel(authn.ErrRevoked)
	case grant.Who.Key.Expires.IsZero():
		st.expiry.Stop()
	default:
		st.expiry.Reset(time.Until(grant.Who.Key.Expires))
	}
}

func (r *registry) setPolicy(policy *authz.Policy) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.auth.SetPolicy(policy)
	for s := range r.sessions {
		if a := s.access.Load(); a != nil {
			if grant, err := r.auth.Renew(a.Grant); err != nil {
				s.end(revoked(err))
			} else {
				r.assign(s, grant, a.client.Device)
			}
		}
	}
	for st := range r.streams {
		r.renew(st)
	}
}
