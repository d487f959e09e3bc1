package admit

import (
	"cmp"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/rawjson"
	"methodgate/internal/report"
)

const (
	writer  = "scopes: [operator.write]"
	bound   = writer + ", agent: a"
	private = bound + ", sessions: private"
	perUser = bound + ", sessions: per-user"
)

func (a Action) String() string {
	return [...]string{"refuse", "forward", "rewrite", "answer", "stub", "wait"}[a]
}

// requestOf takes a method, and its params after a space.
func requestOf(caller *authn.Caller, call string) *Request {
	method, params, _ := strings.Cut(call, " ")
	return &Request{
		Caller:     caller,
		Current:    func() *authn.Caller { return caller },
		Event:      &report.Event{Kind: report.Request, Client: &report.Client{}},
		Method:     []byte(method),
		Params:     func() rawjson.Value { return rawjson.Value(cmp.Or(params, "{}")) },
		HasHandler: method == authz.WhoAmI,
		HasStub:    method == "cron.status",
	}
}

func TestEvaluate(t *testing.T) {
	const send = `chat.send {"sessionKey":"main","idempotencyKey":"r","message":"hi"}`
	for _, c := range []struct{ entry, user, call, want string }{
		{writer, "", send, "forward"},
		{writer, "", "config.set", "refuse missing_scope"},
		{writer, "", "unheard.of", "refuse unknown_method"},
		{writer, "", authz.WhoAmI, "answer"},
		{writer + ", deny: [chat.*]", "", send, "refuse not_in_key"},
		{writer + ", allow: [health]", "", send, "refuse not_in_key"},
		{writer + ", allow: ['*'], params: {chat.send: {sessionKey: [main]}}", "", send, "forward"},
		{writer + ", allow: ['*'], params: {chat.send: {sessionKey: [bell]}}", "", send, "refuse outside_params"},
		{"scopes: [operator.read]", "", "config.get", "refuse secrets"},
		{"scopes: [operator.admin]", "", "secrets.resolve", "refuse credentials"},
		{"role: node", "", "status", "refuse wrong_role"},
		{bound, "", send, "rewrite runs"},
		{bound, "", authz.WhoAmI, "answer"},
		{bound, "", "cron.list", "refuse outside_agent"},
		{bound, "", `chat.history {"sessionKey":"agent:b:main"}`, "refuse outside_agent"},
		{bound, "", `chat.history {"sessionKey":"main"}`, "rewrite"},
		{bound + ", models: [a/b]", "", `sessions.patch {"key":"main","model":"a/c"}`, "refuse outside_models"},
		{private, "", send, "rewrite runs costs"},
		{private, "", strings.Replace(send, "hi", "/stop", 1), "rewrite runs"},
		{private, "", "sessions.create", "rewrite"},
		{private, "", `sessions.create {"message":"hi"}`, "rewrite runs costs"},
		{private, "", "usage.cost", "refuse outside_person"},
		{perUser, "al", send, "rewrite runs costs"},
		{perUser + ", allow: ['*'], params: {chat.send: {message: []}}", "al", send, "refuse outside_params"},
	} {
		decision := Evaluate(requestOf(callerOf(t, withKey(t, c.entry), c.user), c.call))
		got := decision.Action.String()
		if decision.Refusal != nil {
			got += " " + string(decision.Refusal.Reason)
		}
		if decision.Plan != nil && decision.Plan.Runs {
			got += " runs"
		}
		if decision.Plan != nil && decision.Plan.demand != nil {
			got += " costs"
		}
		if got != c.want {
			t.Errorf("%s with %s: got %q, want %q", c.call, c.entry, got, c.want)
		}
	}
}

// A recorder is a gate that keeps its records.
type recorder struct {
	*Gate
	records []string
}

func newRecorder(auth *authn.Authority) *recorder {
	r := &recorder{}
	observe := func(event *report.Event) {
		r.records = append(r.records, fmt.Sprint(event.Outcome, " ", event.Decision.Reason))
	}
	r.Gate = New(Config{Auth: auth, Report: report.New(observe, slog.New(slog.DiscardHandler))})
	return r
}

func TestEachOutcomeIsRecordedOnce(t *testing.T) {
	for _, c := range []struct {
		entry     string
		inBrowser bool
		calls     string
		want      string
	}{
		{writer, false, "health config.set", "forward: allow allowed; refuse: deny missing_scope; "},
		{writer + ", rate: 1/hour", false, "config.set health health", "refuse: deny missing_scope; forward: allow allowed; refuse: deny rate_limited; "},
		{bound, false, "cron.status", "refuse: deny outside_agent; "},
		{bound + ", rate: 1/hour", true, "cron.status cron.status", "stub: allow answered_for_ui; refuse: deny rate_limited; "},
		{bound, true, "config.get config.get logs.tail", "refuse: deny outside_agent; refuse: ; refuse: deny outside_agent; "},
	} {
		policy := withKey(t, c.entry)
		gate := newRecorder(authn.New(policy))
		caller := callerOf(t, policy, "")
		caller.InBrowser = c.inBrowser
		connection := &Connection{}
		got := ""
		for call := range strings.FieldsSeq(c.calls) {
			request := requestOf(caller, call)
			request.Connection = connection
			gate.records = nil
			action := gate.Admit(t.Context(), request).Action
			got += fmt.Sprint(action, ": ", strings.Join(gate.records, ", "), "; ")
		}
		if got != c.want {
			t.Errorf("%s with %s:\n got %s\nwant %s", c.calls, c.entry, got, c.want)
		}
	}
}

func TestObserveModeForwardsAndOpensNoHandler(t *testing.T) {
	auth := authn.NewObserving(policyWith(t, "deny: ["+authz.WhoAmI+"]"))
	gate := newRecorder(auth)
	caller, _ := auth.Admit(authn.Login{Who: authz.Principal{Role: authz.Operator}})
	action := gate.Admit(t.Context(), requestOf(caller, authz.WhoAmI)).Action
	if got := fmt.Sprint(action, gate.records); got != "forward [would_deny denied]" {
		t.Errorf("got %s, want forward [would_deny denied]", got)
	}
}

func TestAStoppingGateTakesOnlyANodesRequests(t *testing.T) {
	for entry, want := range map[string]Action{writer: Refuse, "role: node": Forward} {
		policy := withKey(t, entry)
		gate := newRecorder(authn.New(policy))
		gate.Stop()
		call := map[Action]string{Refuse: "health", Forward: "node.invoke.result"}[want]
		if got := gate.Admit(t.Context(), requestOf(callerOf(t, policy, ""), call)).Action; got != want {
			t.Errorf("%s: got %s, want %s", entry, got, want)
		}
	}
}

func TestTwoRulesOfOneUserDoNotRefillTheirRate(t *testing.T) {
	policy := withKey(t, perUser+", sign_in: ['*'], user_rate: 2/hour, users: [{match: 'group:lab', rate: 3/hour}]")
	gate := newRecorder(authn.New(policy))
	passed := 0
	for i := range 20 {
		user := authn.User{Name: "al", ID: "al", Groups: [][]string{{"lab"}, nil}[i%2]}
		caller, _ := authn.New(policy).Admit(authn.Credential{Key: policy.KeyNamed("k"), User: user}.Login())
		if gate.Admit(t.Context(), requestOf(caller, authz.WhoAmI)).Action != Refuse {
			passed++
		}
	}
	if passed != 3 {
		t.Errorf("%d requests pass, want 3", passed)
	}
}
