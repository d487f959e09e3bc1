package socket

import (
	"errors"
	"maps"
	"slices"
	"sync"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/report"
)

// A registry knows every connection, and holds those that have authenticated to the limit.
type registry struct {
	auth  *authn.Authority
	limit int

	mu       sync.Mutex
	all      map[*connection]struct{}
	admitted map[*connection]authn.Holder
	byHolder map[authn.Holder]int // of admitted
	byKey    map[string]int
}

func newRegistry(auth *authn.Authority, limit int) *registry {
	return &registry{
		auth:     auth,
		limit:    limit,
		all:      map[*connection]struct{}{},
		admitted: map[*connection]authn.Holder{},
		byHolder: map[authn.Holder]int{},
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

// full reports whether no client at all could authenticate now: the limit is reached,
// and nobody could displace another's connection.
func (r *registry) full() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.admitted) < r.limit {
		return false
	}
	if r.byKey[""] > 0 { // clients without keys cannot be told apart
		return true
	}
	for key := range r.auth.Policy().Keys() {
		if r.byKey[key.Name] < len(r.admitted) || key.Sessions == authz.PerUser {
			return false
		}
	}
	return true
}

// hasRoom reports whether one more of the holder's connections could authenticate now.
func (r *registry) hasRoom(holder authn.Holder) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.admitted) < r.limit || r.overShare(holder) != nil
}

// overShare returns a test for the connections of which one must be closed to make room for the
// newcomer, or nil. So anyone may fill the limit, but only until somebody else comes.
//
// The person with the most loses one. A per-user key could fill the limit with one connection
// for each of many users, so a newcomer who has none may also take one from the key with the most.
func (r *registry) overShare(newcomer authn.Holder) func(authn.Holder) bool {
	if heaviest, found := over(r.byHolder, r.byHolder[newcomer]+1); found && heaviest.Key != "" {
		return func(holder authn.Holder) bool { return holder == heaviest }
	}
	if heaviest, found := over(r.byKey, r.byKey[newcomer.Key]+1); found && heaviest != "" && r.byHolder[newcomer] == 0 {
		return func(holder authn.Holder) bool { return holder.Key == heaviest }
	}
	return nil
}

// over returns who has the most, if that is more than share.
func over[K comparable](counts map[K]int, share int) (heaviest K, found bool) {
	for who, count := range counts {
		if count > share {
			heaviest = who
			share = count
			found = true
		}
	}
	return heaviest, found
}

// admit counts a connection against the limit, and reports whether there was room.
func (r *registry) admit(conn *connection, holder authn.Holder) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.admitted) >= r.limit {
		loses := r.overShare(holder)
		if loses == nil {
			return false
		}
		r.displace(loses)
	}
	r.admitted[conn] = holder
	r.byHolder[holder]++
	r.byKey[holder.Key]++
	return true
}

// displace ends the newest connection that passes the test.
func (r *registry) displace(loses func(authn.Holder) bool) {
	var newest *connection
	for conn, holder := range r.admitted {
		if loses(holder) && (newest == nil || conn.id > newest.id) {
			newest = conn
		}
	}
	r.uncount(newest)
	const message = "somebody else needs this connection's place (METHODGATE_MAX_CONNECTIONS)"
	newest.end(&ending{code: statusTryAgainLater, message: message, reason: report.Displaced})
}

// uncount takes a connection off the limit, if it is on it.
func (r *registry) uncount(conn *connection) {
	holder, counted := r.admitted[conn]
	if !counted {
		return
	}
	delete(r.admitted, conn)
	decrement(r.byHolder, holder)
	decrement(r.byKey, holder.Key)
}

func decrement[K comparable](counts map[K]int, who K) {
	counts[who]--
	if counts[who] == 0 {
		delete(counts, who)
	}
}
