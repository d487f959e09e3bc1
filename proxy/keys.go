package proxy

import (
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"net/http"
	"net/url"
	"time"

	"methodgate/authz"
	"methodgate/frames"
)

// connectWithKey checks the client's key, and only then dials the gateway. So a
// stranger costs the gateway nothing, and cannot use up what it allots to the
// one address that all key holders share.
func (r *requestPump) connectWithKey(h *handshake, asked *application) error {
	p, now := r.proxy, time.Now()
	policy := p.Policy()
	for _, secret := range asked.Secrets {
		if key := policy.Key(authz.HashKey(secret)); key != nil && (asked.key == nil || !key.Expired(now)) {
			asked.key = key
		}
	}
	key := asked.key
	valid := key != nil && !key.Expired(now)
	if valid {
		asked.identity = identity(key, policy, *p.token.Load())
	}
	h.asked.Store(asked)

	switch {
	case !valid:
		// Only failures are counted and limited, so a valid key always gets in.
		if wait := p.attempts.fail(r.addr, now); wait > 0 {
			return r.reject(asked.ID, RateLimited, frames.BadToken(wait))
		}
		return r.reject(asked.ID, BadKey, frames.BadToken(0))
	case r.shutOut(key.Role):
		return r.reject(asked.ID, authz.WrongRole, roleShutOut())
	}

	r.flush()
	gateway, err := r.dialForKey(h.header)
	if err != nil {
		if r.ctx.Err() == nil {
			p.noteUnreachable(err)
		}
		return r.reject(asked.ID, GatewayDown, &frames.Error{Code: frames.Unavailable, Message: "the gateway is unavailable", RetryAfter: time.Second})
	}
	r.state.CompareAndSwap(awaitingConnect, awaitingHello)
	r.attach(gateway)
	return nil
}

// dialForKey connects to the gateway as its own client, not as a proxy.
func (s *session) dialForKey(header http.Header) (*gatewayConn, error) {
	// The path is the sidecar's choice: another could lead to a socket that is
	// not the gateway's own, and the token must go nowhere else.
	p, root := s.proxy, &url.URL{Path: "/"}
	gateway, err := p.dial(s.ctx, root, p.cfg.Upstream.Host, header, nil)
	if refusal, ok := errors.AsType[*upgradeRefusal](err); ok && wantsAttribution(refusal.Response) {
		header.Set("X-Forwarded-For", nobody)
		return p.dial(s.ctx, root, p.cfg.Upstream.Host, header, nil)
	}
	return gateway, err
}

// identity returns who a key is to the gateway. The device follows from the
// token and the key alone, so restarts and replicas agree on it, and nobody
// without the token can sign for it. Changing the derivation would orphan
// every pairing record.
func identity(key *authz.Key, policy *authz.Policy, token string) frames.Identity {
	seed := hmac.New(sha256.New, []byte(token))
	seed.Write([]byte("methodgate device v1\x00"))
	seed.Write(key.Hash[:])
	who := frames.Identity{
		Name:   "methodgate key " + key.Name,
		Role:   string(key.Role),
		Token:  token,
		Device: ed25519.NewKeyFromSeed(seed.Sum(nil)),
	}
	if key.Role == authz.Operator {
		who.Scopes = policy.Narrow(key.Scopes).Names()
	}
	return who
}

func (p *Proxy) noteKeyRefused(asked *application, code string) {
	p.notices.keyRefused.do(func() {
		p.log.Warn("the gateway refused a valid key's connection: check METHODGATE_UPSTREAM_TOKEN, "+
			"list the browser's origin in gateway.controlUi.allowedOrigins, or approve the device with `openclaw devices approve`",
			"code", code, "key", asked.key.Name, "device", asked.identity.DeviceID())
	})
}
