package intercept

import (
	"bytes"
	"cmp"
	"sync"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/binding"
	"methodgate/internal/rawjson"
)

// Hellos reads and edits the hello-oks of one gateway. It is safe for concurrent use.
//
// Going through the gateway's 481 methods costs as much as the rest of a sign-in, so
// it remembers what it has worked out, until the policy or the gateway's lists change.
type Hellos struct {
	frames.HelloParser

	mu       sync.Mutex
	policy   *authz.Policy
	features []byte
	unlisted []string
	narrowed map[authz.Principal][]byte
}

// follow forgets what no longer holds. The caller holds h.mu.
func (h *Hellos) follow(policy *authz.Policy, hello *frames.Hello) {
	const most = 256 // principals, at some 10 KiB each
	if policy != h.policy || !bytes.Equal(hello.Features(), h.features) || len(h.narrowed) >= most {
		h.policy, h.features, h.unlisted, h.narrowed = policy, bytes.Clone(hello.Features()), policy.Unlisted(hello.Methods), map[authz.Principal][]byte{}
	}
}

// Unlisted is [authz.Policy.Unlisted] for the methods of hello.
func (h *Hellos) Unlisted(policy *authz.Policy, hello *frames.Hello) []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.follow(policy, hello)
	return h.unlisted
}

func (h *Hellos) narrowFeatures(hello *frames.Hello, policy *authz.Policy, who authz.Principal) {
	h.mu.Lock()
	defer h.mu.Unlock()
	// A connection that leaves methods to the gateway has a policy of its own.
	shared := policy == h.policy && bytes.Equal(hello.Features(), h.features)
	if text := h.narrowed[who]; shared && text != nil {
		hello.SetFeatures(text)
		return
	}
	hello.KeepMethods(func(method []byte) bool { return policy.Decide(who, method).Allow })
	if who.Key != nil {
		hello.KeepEvents(who.Key.Hears)
	}
	if shared {
		h.narrowed[who] = bytes.Clone(hello.Features())
	}
}

// Narrow edits hello-ok to show a client what it really has.
func (h *Hellos) Narrow(hello *frames.Hello, policy *authz.Policy, who authz.Principal) {
	h.narrowFeatures(hello, policy, who)
	key := who.Key
	// An admin's list may hold scopes newer than those we know; keep it if we can.
	if key != nil || policy.Ceiling()&authz.Admin == 0 || hello.Protocol <= 3 {
		hello.SetScopes(policy.Narrow(who.Scopes).Names())
	}
	if key == nil {
		return
	}
	hello.RemoveTokens()
	hello.KeepSnapshot(func(method []byte) bool { return policy.Decide(who, method).Allow })
	defaults := rawjson.Value(hello.Snapshot("sessionDefaults"))
	if key.Confined() || key.Agent != "" {
		hello.Minimize()
	}
	if hello.Protocol > 3 {
		// To its holder a key is a token. Only then does the Control UI keep it across a reload.
		hello.SetSnapshot("authMode", []byte(`"token"`))
	}
	if key.Agent != "" {
		main := binding.New(key.Agent, key.Device).MainSession(cmp.Or(defaults.Get("mainKey").Text(), "main"))
		hello.SetSnapshot("sessionDefaults", []byte(defaults.Pick("mainKey", "scope").
			With("defaultAgentId", rawjson.String(key.Agent)).With("mainSessionKey", rawjson.String(main)).With("selectionRequired", []byte("false")).Value()))
	}
}
