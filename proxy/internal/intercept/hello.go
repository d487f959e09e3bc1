package intercept

import (
	"cmp"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/binding"
	"methodgate/internal/rawjson"
)

// Hello edits hello-ok to show a client what it really has.
func Hello(hello *frames.Hello, policy *authz.Policy, who authz.Principal) {
	mayCall := func(method []byte) bool { return policy.Decide(who, method).Allow }
	hello.KeepMethods(mayCall)
	key := who.Key
	// An admin's list may hold scopes newer than those we know; keep it if we can.
	if key != nil || policy.Ceiling()&authz.Admin == 0 || hello.Protocol <= 3 {
		hello.SetScopes(policy.Narrow(who.Scopes).Names())
	}
	if key == nil {
		return
	}
	hello.RemoveTokens()
	hello.KeepEvents(key.Hears)
	hello.KeepSnapshot(mayCall)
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
