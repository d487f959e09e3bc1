package socket

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"methodgate/authz"
	"methodgate/proxy/internal/authn"
	"methodgate/proxy/internal/report"
)

// A registry knows every connection. It keeps their callers under the policy in
// force, and holds those that have signed in to the connection limit.
//
// A new policy is stored before renew takes the lock, and admit reads the policy
// under the lock. So no connection stays under an old one.
type registry struct {
	auth  *authn.Authority
	limit int

	mu       sync.Mutex
	all      map[*connection]struct{}
	signedIn map[*connection]string // to its key's name, or ""
	byKey    map[string]int         // of signedIn
}

func newRegistry(auth *authn.Authority, limit int) *registry {
	return &registry{
		auth:     auth,
		limit:    limit,
		all:      map[*connection]struct{}{},
		signedIn: map[*connection]string{},
		byKey:    map[string]int{},
	}
}

func (r *registry) add(conn *connection) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.all[conn] = struct{}{}
}

func (r *registry) remove(conn *connection) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.uncount(conn)
	delete(r.all, conn)
}

func (r *registry) list() []*connection {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Keys(r.all))
}

func (r *registry) count() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.all)
}

var errFull = errors.New("too many connections (METHODGATE_MAX_CONNECTIONS)")

// full reports whether no client at all could sign in now: the limit is reached,
// and no key could displace another's connection.
func (r *registry) full() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.signedIn) < r.limit {
		return false
	}
	if r.byKey[""] > 0 { // clients without keys cannot be told apart
		return true
	}
	for key := range r.auth.Policy().Keys() {
		if r.byKey[key.Name] < len(r.signedIn) {
			return false
		}
	}
	return true
}

// hasRoom reports whether one of the key's connections could sign in now.
func (r *registry) hasRoom(key *authz.Key) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.signedIn) < r.limit || r.overShare(key.Name) != ""
}

// overShare returns the key that must give a connection up to the named one, if any.
// So a key may fill the limit, but only until another one comes.
func (r *registry) overShare(name string) (heaviest string) {
	most := r.byKey[name] + 1
	for key, count := range r.byKey {
		if count > most {
			heaviest = key
			most = count
		}
	}
	return heaviest
}

// admit makes a connection a caller, and counts it against the limit.
func (r *registry) admit(conn *connection, login authn.Login, device string) (*authn.Caller, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	caller, err := r.auth.Admit(login)
	if err != nil {
		return nil, err
	}
	name := ""
	if caller.Who.Key != nil {
		name = caller.Who.Key.Name
	}
	if len(r.signedIn) >= r.limit && !r.displace(r.overShare(name)) {
		return nil, errFull
	}
	r.signedIn[conn] = name
	r.byKey[name]++
	conn.setCaller(caller, device)
	return caller, nil
}

// displace ends the newest connection of the named key.
func (r *registry) displace(name string) bool {
	if name == "" {
		return false
	}
	var newest *connection
	for conn, key := range r.signedIn {
		if key == name && (newest == nil || conn.id > newest.id) {
			newest = conn
		}
	}
	r.uncount(newest)
	const message = "another key needs this connection's place (METHODGATE_MAX_CONNECTIONS)"
	newest.end(&ending{code: statusTryAgainLater, message: message, reason: report.Displaced})
	return true
}

// uncount takes a connection off the limit, if it is on it.
func (r *registry) uncount(conn *connection) {
	name, counted := r.signedIn[conn]
	if !counted {
		return
	}
	delete(r.signedIn, conn)
	r.byKey[name]--
	if r.byKey[name] == 0 {
		delete(r.byKey, name)
	}
}

// renew puts every caller under the policy in force, or ends its connection.
func (r *registry) renew() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for conn := range r.all {
		access := conn.access.Load()
		if access == nil {
			continue
		}
		caller, err := r.auth.Renew(access.Caller)
		if err != nil {
			conn.end(revoked(err))
			continue
		}
		conn.setCaller(caller, access.client.Device)
	}
}

// setCaller replaces who the connection is, and when that ends.
func (c *connection) setCaller(caller *authn.Caller, device string) {
	client := report.Client{
		Conn:   c.id,
		Addr:   c.addr,
		Device: device,
		Key:    caller.Who.Key,
		User:   caller.User.Name,
		Role:   caller.Who.Role,
		Scopes: caller.Scopes,
	}
	c.access.Store(&access{Caller: caller, client: client})
	if caller.Expires.IsZero() {
		c.endAfter(0, nil)
		return
	}
	c.endAfter(time.Until(caller.Expires), revoked(authn.ErrExpired))
}
