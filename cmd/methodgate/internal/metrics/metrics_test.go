package metrics

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"methodgate/authz"
	"methodgate/internal/report"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func policyOf(text string) *authz.Policy {
	return must(authz.NewPolicy(authz.Config{File: must(authz.ParseFile("p", []byte(text)))}))
}

func judge(p *authz.Policy, role authz.Role, method string) *report.Event {
	key := p.Key(authz.HashKey("k"))
	e := &report.Event{Kind: report.Request, Outcome: report.Deny, Client: &report.Client{Role: role, Key: key}}
	if e.Decision = p.Decide(authz.Principal{Role: role, Scopes: authz.Read, Key: key}, []byte(method)); e.Decision.Allow {
		e.Outcome = report.Allow
	}
	return e
}

func scrape(t *testing.T, m *Metrics) string {
	w := httptest.NewRecorder()
	m.Handler().ServeHTTP(w, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/metrics", nil))
	return w.Body.String()
}

func TestLabelsComeFromThePolicy(t *testing.T) {
	first, second := policyOf("methods: {aaa.gone: operator.read, acme.*: operator.read}"), policyOf("methods: {acme.*: operator.read}")
	m := New(Settings{Version: "v"}, first)
	for _, method := range []string{"health", "health", "aaa.gone", "acme.from-client", "from-client", "config.set"} {
		m.Observe(judge(first, authz.Operator, method))
	}
	m.Observe(judge(first, "from-client", "health"))
	m.Observe(judge(first, authz.Node, "node.event"))
	m.SetPolicy(second) // which moves every row
	m.Observe(judge(first, authz.Operator, "health"))
	m.Observe(judge(second, authz.Operator, "health"))

	var got string
	for line := range strings.Lines(scrape(t, m)) {
		if series, ok := strings.CutPrefix(line, "methodgate_requests_total"); ok {
			got += series
		}
	}
	const want = `{decision="allow",method="aaa.gone",reason="allowed",role="operator"} 1
{decision="allow",method="health",reason="allowed",role="operator"} 4
{decision="allow",method="node.event",reason="allowed",role="node"} 1
{decision="allow",method="other",reason="allowed",role="operator"} 1
{decision="deny",method="config.set",reason="missing_scope",role="operator"} 1
{decision="deny",method="health",reason="wrong_role",role="other"} 1
{decision="deny",method="other",reason="unknown_method",role="operator"} 1
`
	if got != want {
		t.Errorf("got:\n%s", got)
	}
	if problems := must(promlint.New(strings.NewReader(scrape(t, m))).Lint()); len(problems) > 0 {
		t.Error(problems)
	}
}

func TestReloadsCannotGrowLabelsForEver(t *testing.T) {
	m := New(Settings{Version: "v"}, policyOf("{}"))
	for i := range 1010 {
		method := fmt.Sprint("m", i)
		p := policyOf("deny: [" + method + "]")
		m.SetPolicy(p)
		m.Observe(judge(p, authz.Operator, method))
	}
	if text := scrape(t, m); strings.Count(text, `method="m`) != 1001 || strings.Contains(text, `"m8"`) ||
		!strings.Contains(text, `"m9"`) {
		t.Error("the series left are not the present one and the last 1,000")
	}
}

func TestCountingAnAllowedRequestDoesNotAllocate(t *testing.T) {
	p := policyOf("keys: [{name: k, scopes: [operator.read], hash: '" + authz.HashKey("k").String() + "'}]")
	m, e := New(Settings{Version: "v"}, p), judge(p, authz.Operator, "health")
	if n := testing.AllocsPerRun(9, func() { m.Observe(e) }); n != 0 ||
		!strings.Contains(scrape(t, m), `key_requests_total{decision="allow",key="k"} 10`) {
		t.Errorf("%v allocations, or a wrong count", n)
	}
}
