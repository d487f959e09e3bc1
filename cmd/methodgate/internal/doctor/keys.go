package doctor

import (
	"context"
	"fmt"
	"slices"
	"time"

	"methodgate/authz"
	"methodgate/internal/rawjson"
	"methodgate/internal/upstream"
	"methodgate/internal/upstream/protocol"
	"methodgate/internal/upstream/safety"
)

const (
	timeout    = 30 * time.Second // for each exchange; a gateway's first answers are slow
	expirySoon = 14 * 24 * time.Hour

	approveDevice = "on the gateway's host, run openclaw devices list and openclaw devices approve"
)

// authenticate tries the token with each key, and reads the gateway's settings on the way.
func (e *exam) authenticate(ctx context.Context) {
	if e.Gateway.Secret() == "" {
		e.skip("token", "a handshake")
		return
	}
	// With no device, so that a wrong token is not taken for a key's fault.
	err := e.visit(ctx, protocol.Identity{Token: e.Gateway.Secret()})
	why := rejection(err)
	switch {
	case why != nil && why.Cause() == upstream.LockedOut:
		const problem = "cannot try it: the gateway has locked this address out after too many wrong tokens"
		wait := max(why.RetryAfter, time.Second).Round(time.Second)
		e.add("token", Fail, problem, fmt.Sprintf("stop whatever sends a wrong one, and wait %s or restart the gateway", wait))
		return
	case why != nil && why.Cause() == upstream.Starting:
		e.add("token", Fail, "cannot try it: the gateway is starting", "run doctor again in a moment")
		return
	case why != nil && why.Cause() == upstream.WrongSecret:
		const fix = "set METHODGATE_UPSTREAM_TOKEN, or its file, to the gateway's present token or password"
		e.add("token", Fail, "the gateway does not accept it: "+why.Code, fix)
		return
	case why != nil && why.AboutSecret():
		e.add("token", Fail, "the gateway does not accept it: "+why.Code, "the gateway's log says why")
		return
	case why != nil, err == nil:
		e.add("token", OK, "the gateway accepts it", "")
	default:
		e.add("token", Fail, "the sign-in broke off: "+err.Error(), "check that METHODGATE_UPSTREAM is an OpenClaw gateway")
		return
	}
	e.readSettings(ctx)
	for key := range e.Policy.Keys() {
		e.checkKey(ctx, key)
	}
	e.checkOwnAdmin(ctx)
}

// readSettings leaves what it cannot read unset. The checks that need it then say that they were skipped.
func (e *exam) readSettings(ctx context.Context) {
	const check = "gateway's config"
	call := func(method string, params rawjson.Object) (rawjson.Value, error) {
		return e.Gateway.Call(ctx, method, params)
	}
	answer, err := call("config.get", nil)
	if err != nil {
		return
	}
	revision := safety.ParseRevision(answer)
	if revision.Config == nil {
		const problem = "the file is invalid, so the gateway goes on with its last good settings, and does not say which those are"
		e.add(check, Fail, problem, "correct the error that `openclaw config validate` shows")
		return
	}
	e.snapshot.Revision = revision
	e.snapshot.Inventory, _ = safety.TakeInventory(call, e.Policy) // each answer that is missing is a finding of the check
	if revision.Hash != revision.AppliedHash {
		const problem = "the file's last change is not in force yet, and a bound key's runs need both to be safe"
		e.add(check, Warn, problem, "wait a moment; if this stays, restart the gateway")
	}
}

func (e *exam) checkKey(ctx context.Context, key *authz.Key) {
	name := "key " + key.Name
	renew := fmt.Sprintf("methodgate key edit %[1]q --expires 90d, or methodgate key revoke %[1]q", key.Name)
	if key.Expired(e.Now) {
		e.add(name, Warn, "expired at "+key.Expires.UTC().Format(time.RFC3339), renew)
		return
	}
	if key.Expired(e.Now.Add(expirySoon)) {
		e.add(name, Warn, "expires soon, at "+key.Expires.UTC().Format(time.RFC3339), renew)
	}
	if key.Role == authz.Node {
		e.checkNode(ctx, key)
		return
	}
	who := e.Gateway.Identity(key, e.Policy)
	if upstream.MayAnswer(key, e.Policy) && e.snapshot.AsksQuestions(key.Agent) {
		who = upstream.WithQuestions(who)
	}
	err := e.visit(ctx, who)
	switch {
	case err == nil:
		e.add(name, OK, "signs in", "")
	case rejection(err) != nil && rejection(err).Cause() == upstream.NotPaired:
		e.add(name, Fail, "awaits approval as device "+who.DeviceID(), approveDevice)
	default:
		e.add(name, Fail, fmt.Sprint("cannot sign in: ", err), "the gateway's log says why")
	}
}

// checkNode does not connect as the node, which would displace it.
func (e *exam) checkNode(ctx context.Context, key *authz.Key) {
	name := "key " + key.Name
	waiting, err := e.Gateway.NodesAwaitingApproval(ctx)
	switch {
	case err != nil:
		e.add(name, Skipped, "the gateway does not list its nodes", "see whether `openclaw nodes pending` has this one")
	case slices.Contains(waiting, key.Name):
		e.add(name, Fail, "its node's commands await approval", upstream.NodeApprovalFix)
	default:
		e.add(name, OK, "no approval of its node's commands is pending", "")
	}
}

// visit authenticates, and notes the gateway's release and methods.
func (e *exam) visit(ctx context.Context, who protocol.Identity) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	hello, err := e.Gateway.Authenticate(ctx, who)
	if err != nil {
		return err
	}
	e.release = hello.Version
	e.methods = hello.Methods
	return nil
}

// checkOpenAI asks for the route that a key with openai: true needs, and that the gateway has off by default.
func (e *exam) checkOpenAI() {
	const chat, responses = "gateway.http.endpoints.chatCompletions.enabled", "gateway.http.endpoints.responses.enabled"
	hasKey := slices.ContainsFunc(slices.Collect(e.Policy.Keys()), func(key *authz.Key) bool { return key.OpenAI })
	if hasKey && e.snapshot.Config != nil && !e.snapshot.Get(chat).IsTrue() && !e.snapshot.Get(responses).IsTrue() {
		e.ask("OpenAI routes", Warn, "a key has openai: true, and the gateway has those routes off", set(chat, rawjson.Bool(true)))
	}
}
