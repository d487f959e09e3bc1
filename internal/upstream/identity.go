package upstream

import (
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"

	"methodgate/authz"
	"methodgate/internal/upstream/protocol"
)

// Identity returns who a key is to the gateway.
func (g *Gateway) Identity(key *authz.Key, policy *authz.Policy) protocol.Identity {
	who := g.withDevice(key.Device)
	who.Name = DeviceName(key.Name)
	who.Role = string(key.Role)
	who.Quiet = key.Personal()
	if key.Role == authz.Operator {
		who.Scopes = policy.Narrow(key.Scopes).Names()
	}
	return who
}

// MayAnswer reports whether a key is one of people who can chat, and so can answer their agent.
func MayAnswer(key *authz.Key, policy *authz.Policy) bool {
	return key.Personal() && policy.Narrow(key.Scopes).Implied()&authz.SessionsWrite != 0
}

// WithQuestions returns a person's identity with the scope that their agent needs to ask them something.
func WithQuestions(who protocol.Identity) protocol.Identity {
	who.Scopes = (authz.KnownScopes(who.Scopes) | authz.Questions).Names()
	return who
}

// DeviceName returns what the gateway's list of devices calls that of the key with a name.
func DeviceName(key string) string { return "methodgate key " + key }

// ownReader returns a device that no key has, since no key hashes to zero.
func (g *Gateway) ownReader() protocol.Identity {
	who := g.withDevice(authz.Hash{})
	who.Name = "methodgate"
	who.Role = string(authz.Operator)
	who.Scopes = authz.Read.Names()
	return who
}

// OwnAdmin returns another device that no key has, for [Gateway.Administer].
func (g *Gateway) OwnAdmin() protocol.Identity {
	who := g.withDevice(authz.Hash{1})
	who.Name = "methodgate admin"
	who.Role = string(authz.Operator)
	who.Scopes = authz.Admin.Names()
	return who
}

// withDevice derives a device from the secret and a key's first hash alone. So restarts and replicas
// agree on it, and nobody without the secret can sign for it. Changing the derivation would orphan
// every pairing record.
func (g *Gateway) withDevice(hash authz.Hash) protocol.Identity {
	secret := g.Secret()
	seed := hmac.New(sha256.New, []byte(secret))
	seed.Write([]byte("methodgate device v1\x00"))
	seed.Write(hash[:])
	return protocol.Identity{Token: secret, Device: g.logins.device([ed25519.SeedSize]byte(seed.Sum(nil)))}
}
