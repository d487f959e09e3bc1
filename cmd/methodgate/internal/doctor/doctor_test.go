package doctor

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/rawjson"
	"methodgate/internal/testrig/standin"
	"methodgate/internal/upstream"
	"methodgate/internal/upstream/safety"
)

// expectFinding wants the first finding to start as given, or none at all.
func expectFinding(t *testing.T, e *exam, change, want string) {
	t.Helper()
	got := ""
	if len(e.findings) > 0 {
		got = fmt.Sprint(e.findings[0].Status, " ", e.findings[0].Detail)
	}
	if !strings.HasPrefix(got, want) || (got == "") != (want == "") {
		t.Errorf("with %s: %+v", change, e.findings)
	}
}

// policyWith has a key for the agent shop, for each line of fields.
func policyWith(t *testing.T, lines ...string) *authz.Policy {
	text := "keys:\n"
	for i, fields := range lines {
		text += fmt.Sprintf("- {name: k%d, hash: '%s', scopes: [operator.write], agent: shop, %s}\n", i, authz.HashKey(fmt.Sprint(i)), fields)
	}
	file, err := authz.ParseFile("policy.yaml", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	policy, _ := authz.NewPolicy(authz.Config{File: file})
	return policy
}

func TestTheFirstRunSetUp(t *testing.T) {
	const skips = `{"agents":{"defaults":{"skipBootstrap":true}}}`
	for _, c := range []struct{ config, files, want string }{
		{`{}`, `[{"name":"AGENTS.md","missing":true}]`, "fail its first turn would start"},
		{`{}`, `[{"name":"AGENTS.md"}]`, ""},
		{skips, `[]`, ""},
		{skips, `[{"name":"AGENTS.md"},{"name":"BOOTSTRAP.md"}]`, "fail it is stuck"},
	} {
		e := &exam{snapshot: withConfig(c.config)}
		e.checkFirstRun("agent", rawjson.Value(c.files))
		expectFinding(t, e, c.files, c.want)
	}
}

func TestASidecarThatIsStartingIsWaitedFor(t *testing.T) {
	l, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	l.Close()
	server := &http.Server{Addr: l.Addr().String(), ReadTimeout: timeout, Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, "methodgate_build_info 1\n# TYPE methodgate_condition gauge\nmethodgate_condition{name=\"feed_down\"} 1\n")
	})}
	defer server.Close()
	time.AfterFunc(200*time.Millisecond, func() { _ = server.ListenAndServe() })
	e := &exam{Setup: Setup{Admin: server.Addr, Patience: timeout}}
	e.checkSidecar(t.Context())
	expectFinding(t, e, "a feed that is down", "fail the running sidecar says: cannot listen to the gateway")
}

func TestBindFromTheConfig(t *testing.T) {
	l, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	l.Close() // so that only the config tells
	for bind, want := range map[string]Status{"loopback": OK, "lan": Fail} {
		gateway, _ := upstream.New(&url.URL{Scheme: "ws", Host: l.Addr().String()}, nil, timeout)
		e := &exam{Setup: Setup{Gateway: gateway}, snapshot: withConfig(`{"gateway":{"bind":"` + bind + `"}}`)}
		if e.checkBind(); e.findings[0].Status != want {
			t.Errorf("%s: %+v", bind, e.findings)
		}
	}
}

func TestAnOpenAIKeyNeedsARoute(t *testing.T) {
	for _, c := range []struct{ entry, endpoints, want string }{
		{"openai: true", `{}`, `"chatCompletions"`}, {"openai: true", `{"responses":{"enabled":true}}`, ""}, {"openai: false", `{}`, ""},
	} {
		file, _ := authz.ParseFile("", fmt.Appendf(nil, "keys: [{name: k, scopes: [], hash: '%s', %s}]", authz.HashKey("k"), c.entry))
		policy, _ := authz.NewPolicy(authz.Config{File: file})
		e := &exam{Setup: Setup{Policy: policy}, snapshot: withConfig(`{"gateway":{"http":{"endpoints":` + c.endpoints + `}}}`)}
		e.checkOpenAI()
		if got := string(safety.Patch(Report{Findings: e.findings}.Changes())); !strings.Contains(got, c.want) || c.want == "" && got != "" {
			t.Errorf("%v: got %s", c, got)
		}
	}
}

func withConfig(config string) safety.Snapshot {
	return safety.Snapshot{Revision: safety.Revision{Config: rawjson.Value(config)}}
}

// examine runs doctor against a stand-in whose answers to the sidecar's own calls are edited.
func examine(t *testing.T, policy *authz.Policy, edits ...string) Report {
	server := httptest.NewServer(&standin.Gateway{Token: "token", Own: func(method string) string {
		return strings.NewReplacer(edits...).Replace(standin.Settings(method))
	}})
	defer server.Close()
	address, _ := url.Parse(server.URL)
	gateway, _ := upstream.New(address, nil, timeout)
	defer gateway.Close()
	gateway.SetSecret("token")
	gateway.Policy = func() *authz.Policy { return policy }
	return Examine(t.Context(), Setup{Gateway: gateway, Policy: policy})
}

func (r Report) count(text string) (n int) {
	for _, finding := range r.Findings {
		if strings.Contains(fmt.Sprint(finding.Status, " ", finding.Check, ": ", finding.Detail), text) {
			n++
		}
	}
	return n
}

func TestWhatDoctorSaysOfAnAgent(t *testing.T) {
	const priced = `"models":{"providers":{"a":{"models":[{"id":"m","cost":{"input":0}}]}}},"commands"`
	for name, c := range map[string]struct {
		keys, edits []string
		want        string
	}{
		"once for all its keys": {[]string{"", "", ""}, []string{`["read"]`, `["exec"]`}, `fail agent of key k0: its tool "exec"`},
		"all trusted":           {[]string{"trusted: true"}, []string{`["read"]`, `["exec"]`}, "ok agent of key k0: shop exists; its keys are trusted"},
		"an invalid file":       {[]string{""}, []string{`"valid":true`, `"valid":false`}, "fail gateway's config: the file is invalid"},
		"an edit not in force":  {[]string{""}, []string{`"appliedConfigHash":"1"`, `"appliedConfigHash":"0"`}, "warn gateway's config"},
		"a model not offered":   {[]string{"models: [a/m]"}, nil, `fail spending of agent shop: the key "k0" lists the model a/m`},
		"no price":              {[]string{"sessions: private, budget: $1/day, models: [a/m]"}, []string{`"commands"`, priced}, `the model "a/m" has no price`},
	} {
		report := examine(t, policyWith(t, c.keys...), c.edits...)
		if report.count(c.want) != 1 {
			t.Errorf("%s: got %+v, want one finding with %q", name, report.Findings, c.want)
		}
	}
}

func TestAnInvalidFileGetsNoPatch(t *testing.T) {
	report := examine(t, policyWith(t, "sessions: per-user"), `"valid":true`, `"valid":false`)
	if patches := report.Patches(); patches != nil || report.count("fail agent")+report.count("fail people") > 0 {
		t.Errorf("got the patches %s and %+v, want no patch and no guess about the agent", patches, report.Findings)
	}
}
