package upstream

import (
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"

	"methodgate/authz"
	"methodgate/frames"
)

// Identity returns who a key is to the gateway. The device follows from the
// secret and the key alone, so restarts and replicas agree on it, and nobody
// without the secret can sign for it. Changing the derivation would orphan
// every pairing record.
func (g *Gateway) Identity(key *authz.Key, policy *authz.Policy) frames.Identity {
	who := frames.Identity{Name: "methodgate key " + key.Name, Role: string(key.Role), Token: g.Secret()}
	seed := hmac.New(sha256.New, []byte(who.Token))
	seed.Write([]byte("methodgate device v1\x00"))
	seed.Write(key.Device[:])
	who.Device = g.logins.device([ed25519.SeedSize]byte(seed.Sum(nil)))
	who.Quiet = key.Personal()
	if key.Role == authz.Operator {
		who.Scopes = policy.Narrow(key.Scopes).Names()
	}
	return who
}
