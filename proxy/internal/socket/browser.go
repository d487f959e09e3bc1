package socket

import (
	"cmp"
	"encoding/json"
	"time"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/authn/usertoken"
	"methodgate/internal/rawjson"
	"methodgate/internal/report"
	"methodgate/internal/upstream/protocol"
)

// This file has what only the Control UI of a key gets.

// keepsDrafts reports whether a client could send one person's words as another's. The gateway's
// Control UI could, and so could any page that is signed in by what its browser keeps. Other
// programs borrow the UI's client id, bring a key, and name their sessions as they like.
func keepsDrafts(request *protocol.Connect) bool {
	return request.IsControlUI() && (request.BuildID() != "" || len(request.Secrets) == 0)
}

// welcome adds the token with which the browser stays signed in, and the person's name, to hello-ok.
func (h *handshake) welcome(hello *protocol.Hello, caller *authn.Caller) {
	key := caller.Who.Key
	kept := usertoken.Token{Key: key, User: caller.User.Name, Expires: caller.User.Until}
	token, err := usertoken.ForBrowser(kept, h.conn.server.config.Gateway.Secret())
	if err == nil && caller.User.ID == "" { // a sign-in has its cookie
		hello.SetAuth("deviceToken", json.RawMessage(rawjson.String(token)))
	}
	if caller.Confinement == nil { // the gateway itself sends an unbound key the list of who is present
		return
	}
	if caller.KeepsDrafts && caller.Scopes.Implied()&authz.Write != 0 {
		// Or else the UI lets nobody edit a job, and tells them to approve their own device. It opens nothing at the gate.
		hello.SetScopes((caller.Scopes | authz.Admin).Names())
	}
	if caller.KeepsDrafts && key.Personal() {
		h.conn.confined.ringLevel.Store(int64(h.conn.server.config.Gate.BudgetLevel(caller)))
	}
	hello.AddMethod("plugins.controlUi.list") // which the UI asks only if it is listed; its answer adds the link to the account
	user := rawjson.Object{}.With("id", rawjson.String(caller.Confinement.MainSession("me")))
	user = user.With("name", rawjson.String(cmp.Or(caller.User.Shown, caller.User.Name, key.Name)))
	present := rawjson.Object{}.With("instanceId", rawjson.String(h.request.Load().InstanceID()))
	present = present.With("ts", rawjson.Int(time.Now().UnixMilli())).With("user", user.Value())
	hello.SetSnapshot("presence", json.RawMessage(rawjson.Array([]rawjson.Value{present.Value()})))
}

// refreshRing has a person's Control UI connect again, if their budget has reached another level. Nothing else
// makes an open chat draw its ring anew, and the UI's plugin then warns them. It does not block.
func (c *connection) refreshRing() {
	const pause, tries = 500 * time.Millisecond, 10
	caller := c.Caller()
	if caller == nil || !caller.KeepsDrafts || !caller.Who.Key.Personal() || c.confined.checksRing.Swap(true) {
		return
	}
	go func() {
		defer c.guard()
		defer c.confined.checksRing.Store(false)
		for range tries { // until it has its last events and answers
			select {
			case <-time.After(pause):
			case <-c.Done():
				return
			}
			if int64(c.server.config.Gate.BudgetLevel(c.Caller())) == c.confined.ringLevel.Load() {
				return
			}
			if !c.busy() {
				c.end(&ending{code: statusServiceRestart, message: "the budget has changed", reason: report.RingOutdated})
			}
		}
	}()
}
