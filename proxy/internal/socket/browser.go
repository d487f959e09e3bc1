package socket

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"time"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/authn"
	"methodgate/internal/authn/usertoken"
	"methodgate/internal/rawjson"
	"methodgate/internal/report"
	"methodgate/internal/upstream/protocol"
	"methodgate/proxy/internal/uistubs"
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
	if caller.Confinement == nil { // which hears who is present from the gateway
		return
	}
	user := rawjson.Object{}.With("id", rawjson.String(caller.Confinement.MainSession("me")))
	user = user.With("name", rawjson.String(cmp.Or(caller.User.Shown, caller.User.Name, key.Name)))
	present := rawjson.Object{}.With("instanceId", rawjson.String(h.request.Load().InstanceID()))
	present = present.With("ts", rawjson.Int(time.Now().UnixMilli())).With("user", user.Value())
	hello.SetSnapshot("presence", json.RawMessage(rawjson.Array([]rawjson.Value{present.Value()})))
}

// standIn takes a request of a bound key's Control UI that the policy refuses. The UI makes many
// such calls on its own, so each method is recorded once. It returns the handler that answers.
func (p *requestPump) standIn() Handler {
	const maxRecorded = 128
	event := &p.event
	answer := p.conn.server.config.Home[string(event.Method)]
	if answer != nil {
		event.Outcome = report.Allow
		named := event.Decision
		event.Decision = authz.Decision{Allow: true, Reason: report.AnsweredForUI, Rule: "Control UI"}
		event.Decision.Method = named.Method
		event.Decision.Index = named.Index
		p.conn.report.Record(event)
		return func(ctx context.Context, call Call) (json.RawMessage, error) {
			return answer(ctx, call.Caller, rawjson.Value(call.Params))
		}
	}
	if index := event.Decision.Index; index == 0 || !slices.Contains(p.recorded, index) {
		p.conn.report.Record(event)
		if index != 0 && len(p.recorded) < maxRecorded {
			p.recorded = append(p.recorded, index)
		}
	}
	return nil
}

// onlyTheOwner has no missing scope, with which the UI would offer to ask for more.
func onlyTheOwner() *frames.Error {
	return &frames.Error{Code: frames.Forbidden, Message: uistubs.OnlyTheOwner}
}
