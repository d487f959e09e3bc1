package socket

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"slices"
	"strings"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"methodgate/authz"
	"methodgate/internal/admit"
	"methodgate/internal/authn"
	"methodgate/internal/confine"
	"methodgate/internal/rawjson"
	"methodgate/internal/upstream/protocol"
)

// hellos reads and edits the hello-oks of one gateway. It is safe for concurrent use.
//
// Going through the gateway's 481 methods costs as much as the rest of a handshake, so
// it remembers what it has worked out, until the policy or the gateway's lists change.
type hellos struct {
	protocol.HelloParser

	mu            sync.Mutex // guards the rest
	policy        *authz.Policy
	features      []byte
	leftToGateway []string
	narrowed      *simplelru.LRU[authz.Principal, []byte]
}

// maxNarrowed bounds the principals whose lists are remembered, at some 10 KiB each.
const maxNarrowed = 256

// unlisted is [authz.Policy.Unlisted] for the methods of hello.
func (h *hellos) unlisted(policy *authz.Policy, hello *protocol.Hello) []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.remembersLocked(policy, hello) {
		h.policy = policy
		h.features = bytes.Clone(hello.Features())
		h.leftToGateway = policy.Unlisted(hello.Methods)
		h.narrowed, _ = simplelru.NewLRU[authz.Principal, []byte](maxNarrowed, nil) // it fails only for a size below 1
	}
	return h.leftToGateway
}

// remembersLocked reports whether the cache is still valid.
func (h *hellos) remembersLocked(policy *authz.Policy, hello *protocol.Hello) bool {
	return policy == h.policy && bytes.Equal(hello.Features(), h.features)
}

// narrow edits hello-ok to show a caller what it really has, and reports whether
// there was anything to edit.
func (h *hellos) narrow(hello *protocol.Hello, policy *authz.Policy, caller *authn.Caller) bool {
	key := caller.Who.Key
	if key == nil && !policy.Narrows() {
		return false
	}
	h.narrowFeatures(hello, policy, caller.Who)
	// An admin's list may hold scopes newer than those we know; keep it if we can.
	if key != nil || policy.Ceiling()&authz.Admin == 0 || hello.Protocol <= 3 {
		hello.SetScopes(caller.Scopes.Names())
	}
	if key != nil {
		narrowForKey(hello, caller)
	}
	return true
}

func (h *hellos) narrowFeatures(hello *protocol.Hello, policy *authz.Policy, who authz.Principal) {
	h.mu.Lock()
	defer h.mu.Unlock()
	// A connection that leaves methods to the gateway has a policy of its own.
	shared := h.remembersLocked(policy, hello)
	if text, _ := h.narrowed.Get(who); shared && text != nil {
		hello.SetFeatures(text)
		return
	}
	hello.KeepMethods(admit.Offers(policy, who))
	if who.Key != nil {
		hello.KeepEvents(who.Key.Receives)
	}
	if shared {
		h.narrowed.Add(who, bytes.Clone(hello.Features()))
	}
}

// narrowForKey removes the gateway's secrets, and the parts of its snapshot that the
// key could not ask for.
func narrowForKey(hello *protocol.Hello, caller *authn.Caller) {
	hello.RemoveTokens()
	// The snapshot's health is the whole of it, which names every agent.
	offers := admit.Offers(caller.Policy, caller.Who)
	hello.KeepSnapshot(func(method []byte) bool { return caller.Confinement == nil && offers(method) })
	for _, part := range []string{"health", "presence"} {
		if text := rawjson.Value(hello.Snapshot(part)); text != nil && caller.Redaction.Sessions {
			hello.SetSnapshot(part, []byte(caller.Redaction.Apply(text)))
		}
	}
	if caller.User.Name != "" {
		separateRecovery(hello, caller)
	}
	var defaults rawjson.Value
	if caller.Confinement != nil {
		defaults = rawjson.Value(hello.Snapshot("sessionDefaults"))
	}
	if caller.Who.Key.Confined() || caller.Confinement != nil {
		hello.Minimize()
	}
	if hello.Protocol > 3 {
		// To its holder a key is a token. Only then does the Control UI keep it across a reload.
		hello.SetSnapshot("authMode", []byte(`"token"`))
	}
	if caller.Confinement != nil {
		hello.SetSnapshot("sessionDefaults", sessionDefaults(defaults, caller.Confinement))
	}
}

// separateRecovery gives a user a name of their own for what the Control UI keeps of drafts and
// attachments. The gateway makes that name from the key's device.
func separateRecovery(hello *protocol.Hello, caller *authn.Caller) {
	if scope := hello.Auth("recoveryScope"); scope != nil {
		sum := sha256.Sum256(slices.Concat(scope, caller.Confinement.Person[:]))
		hello.SetAuth("recoveryScope", []byte(rawjson.String(base64.RawURLEncoding.EncodeToString(sum[:]))))
	}
}

// sessionDefaults makes a confined caller's agent the default one.
func sessionDefaults(gateways rawjson.Value, confinement *confine.Confinement) []byte {
	mainKey := cmp.Or(gateways.Get("mainKey").Text(), "main")
	defaults := gateways.Pick("mainKey", "scope")
	_, shown, _ := strings.Cut(strings.TrimPrefix(confinement.MainSession(mainKey), "agent:"), ":")
	defaults = defaults.With("mainKey", rawjson.String(shown))
	defaults = defaults.With("defaultAgentId", rawjson.String(confinement.Agent))
	defaults = defaults.With("mainSessionKey", rawjson.String(confinement.MainSession(mainKey)))
	defaults = defaults.With("selectionRequired", rawjson.Bool(false))
	return defaults.Value()
}
