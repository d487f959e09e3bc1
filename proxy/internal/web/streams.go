package web

import (
	"context"
	"math"
	"sync"
	"time"

	"methodgate/proxy/internal/authn"
)

// streams are the requests that keys have open. Each is cancelled when its key
// expires, or when a new policy no longer allows it.
//
// A new policy is stored before renewAll takes the lock, and follow reads the policy
// under the lock. So no request stays under an old one.
type streams struct {
	auth *authn.Authority

	mu   sync.Mutex
	open map[*stream]struct{}
}

type stream struct {
	caller *authn.Caller
	route  target
	cancel context.CancelCauseFunc
	expiry *time.Timer
}

// follow returns the context for a key's request, and the function to call when it ends.
func (s *streams) follow(ctx context.Context, route target, caller *authn.Caller) (_ context.Context, stop func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	followed := &stream{
		caller: caller,
		route:  route,
		cancel: cancel,
		expiry: time.AfterFunc(math.MaxInt64, func() { cancel(authn.ErrExpired) }),
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.open[followed] = struct{}{}
	s.renew(followed)
	return ctx, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		followed.expiry.Stop()
		delete(s.open, followed)
		cancel(nil)
	}
}

func (s *streams) renewAll() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for followed := range s.open {
		s.renew(followed)
	}
}

func (s *streams) renew(followed *stream) {
	caller, err := s.auth.Renew(followed.caller)
	switch {
	case err != nil:
		followed.cancel(err)
	case !decideKey(followed.route, caller).decision.Allow:
		followed.cancel(authn.ErrRevoked)
	case caller.Expires.IsZero():
		followed.expiry.Stop()
	default:
		followed.expiry.Reset(time.Until(caller.Expires))
	}
}
