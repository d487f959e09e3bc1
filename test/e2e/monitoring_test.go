//go:build e2e

package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"methodgate/internal/testrig/launch"
	"methodgate/internal/testrig/standin"
)

func TestAlerts(t *testing.T) {
	run(t, "", "promtool", "check", "config", deploy+"/prometheus/prometheus.yml")
	run(t, "", "promtool", "test", "rules", deploy+"/prometheus/alerts_test.yml")
}

// testDashboard has Prometheus scrape a sidecar with the example's config, and
// asks it every query of the dashboard.
func (g *gateway) testDashboard(t *testing.T) {
	s, _ := g.keySidecar(t, "watched", "scopes: [operator.read], expires: 2999-01-01",
		"person", "scopes: [operator.write], agent: main, sessions: private, budget: 1M/day")
	c := connect(t, s.URL(), remote("watched", "linux"))
	traffic := func() {
		allowed(t, c, "status")
		refused(t, c, "chat.send", "requires operator.write scope")
		call(t, c, "connect", "{}")
		call(t, c, "cron.list", `{"limit":"many"}`) // which the gateway refuses
		fetch(t, http.MethodPost, "http://"+s.Addr+"/tools/invoke", "", "{}")
		dial(t, s.URL(), standin.Login{Token: "wrong"})
	}
	traffic()
	run(t, string(must(s.Scrape(t.Context()))), "promtool", "check", "metrics")

	ask := watch(t, s)

	var dashboard struct {
		Panels []struct {
			Type    string
			Targets []struct{ Expr string }
		}
	}
	check(t, json.Unmarshal([]byte(readFile(deploy+"/grafana/methodgate.json")), &dashboard))
	queries := []string{`ALERTS{alertname="MethodgateFailedKeyAttempts",alertstate="firing"}`}
	for _, panel := range dashboard.Panels {
		if len(panel.Targets) == 0 && panel.Type != "row" {
			t.Error("a panel has no query")
		}
		for _, target := range panel.Targets {
			queries = append(queries,
				strings.NewReplacer("$instance", ".*", "$__rate_interval_ms", "60000", "$__rate_interval", "1m", "$__range", "1h").Replace(target.Expr))
		}
	}
	for _, query := range queries {
		eventually(t, "data for "+query, func() bool {
			traffic()
			body := ask(query)
			return strings.Contains(body, `"value"`) && !strings.Contains(body, "NaN")
		})
	}
	t.Log(len(queries)-1, "dashboard queries returned data")
}

// watch has Prometheus scrape a sidecar with the example's config, and returns what asks it a query.
func watch(t *testing.T, s *launch.Sidecar) (ask func(query string) string) {
	dir, addr := t.TempDir(), fmt.Sprint("127.0.0.1:", freePort(t))
	check(t, os.CopyFS(dir, os.DirFS(deploy+"/prometheus")))
	config := readFile(dir + "/prometheus.yml")
	contains(t, config, "methodgate:9788")
	writeFile(t, dir+"/prometheus.yml", strings.NewReplacer("methodgate:9788", s.Admin, "15s", "1s").Replace(config))
	prometheus := must(launch.Run(exec.CommandContext(context.WithoutCancel(t.Context()), "prometheus",
		"--config.file", dir+"/prometheus.yml", "--storage.tsdb.path", dir+"/data", "--web.listen-address", addr)))
	t.Cleanup(func() { prometheus.Stop() })
	logs(t, &prometheus.Stderr, "Server is ready")

	return func(query string) string {
		return expect(t, http.StatusOK, http.MethodGet, "http://"+addr+"/api/v1/query?query="+url.QueryEscape(query), "", "")
	}
}

// testOnCall answers the manual's five questions with its own queries, about calls that were each made once.
func (g *gateway) testOnCall(t *testing.T) {
	s, keys := g.keySidecar(t, "ops", "scopes: [operator.admin]")
	replica := g.sidecar(t, "METHODGATE_PROFILE=auto", "METHODGATE_UPSTREAM_TOKEN="+token, "METHODGATE_POLICY_FILE="+keys.path)
	ask := watch(t, s)
	eventually(t, "the first scrape", func() bool { return strings.Contains(ask("methodgate_policy_info"), "hash") })
	c := connect(t, s.URL(), withToken(keyOf("ops")))
	allowed(t, c, "agent.wait", `{"runId":"none","timeoutMs":1200}`)
	call(t, c, "config.patch", `{"raw":"not JSON"}`)
	allowed(t, c, "set-heartbeats", `{"enabled":false}`)
	allowed(t, c, "config.get")

	hash := regexp.MustCompile(`hash="(\w+)"`).FindStringSubmatch(string(must(replica.Scrape(t.Context()))))[1]
	answers := []string{
		`"method":"agent.wait"\},"value":\[[\d.]+,"[12]\.`, `"code":"INVALID_REQUEST","method":"config.patch"\},"value":\[[\d.]+,"1"`,
		`"key":"ops"\},"value":\[[\d.]+,"1"`, `"hash":"` + hash,
	}
	for i, query := range blocks("docs/on-call.md", "promql") {
		eventually(t, answers[i]+" from "+query, func() bool { return regexp.MustCompile(answers[i]).MatchString(ask(query)) })
	}
	logs(t, &s.Stdout, `"method":"set-heartbeats"`)
	changes := regexp.MustCompile(`"event":"change".*"key":"ops".*"method":"([\w.-]+)".*"result":"(\w+)"`)
	var got []string
	for _, change := range changes.FindAllStringSubmatch(s.Stdout.String(), -1) {
		got = append(got, change[1]+" "+change[2])
	}
	if want := []string{"config.patch INVALID_REQUEST", "set-heartbeats ok"}; !slices.Equal(got, want) {
		t.Errorf("the audit log has the changes %q, want %q", got, want)
	}
}

// testMoveToKeys has the real CLI call all the way from the shared token to a key, and through a rotation.
func (g *gateway) testMoveToKeys(t *testing.T) {
	f := g.keyFile(t)
	if printed := f.key(t, "add old --shared-token --scopes admin --expires 30d"); strings.Contains(printed+readFile(f.policyPath()), token) {
		t.Error("the token is in the policy, or was printed")
	}
	s := g.sidecar(t, f.env...)
	edit := func(args string) string {
		before := strings.Count(s.Stderr.String(), `"reloaded"`)
		printed := f.key(t, args)
		eventually(t, "the reload", func() bool { return strings.Count(s.Stderr.String(), `"reloaded"`) > before })
		return printed
	}
	g.cliAllowed(t, s.URL(), token, "health")
	first := edit("add cli --for monitor")
	open := connect(t, s.URL(), withToken(first))
	second := edit("rotate cli --grace 24h")
	g.cliAllowed(t, s.URL(), first, "health")
	g.cliAllowed(t, s.URL(), second, "health")
	allowed(t, open, "health")
	if left := must(s.Scrape(t.Context())).Sum("methodgate_key_requests_total", `key="old"`); left != 1 {
		t.Errorf("the metrics show %v calls with the shared token, want 1", left)
	}
	edit("revoke old")
	edit("rotate cli")
	for _, ended := range []string{token, first, second} {
		contains(t, dial(t, s.URL(), withToken(ended)).Hello.Error.Message, "mismatch")
	}
	logs(t, &s.Stdout, `"event":"key","key":"cli"`, `"code":"added"`, `"code":"changed"`, `"code":"removed"`)
}

// testObservePredicts asks for each set of scopes under a read ceiling, first observed and then enforced.
func (g *gateway) testObservePredicts(t *testing.T) {
	settings := []string{"METHODGATE_PROFILE=auto", "METHODGATE_MAX_SCOPES=" + read}
	observing, enforcing := g.sidecar(t, append(settings, "METHODGATE_MODE=observe")...), g.sidecar(t, settings...)
	predictions := func() float64 {
		metrics := must(observing.Scrape(t.Context()))
		return metrics.Sum("methodgate_requests_total", "would_deny") + metrics.Sum("methodgate_handshakes_total", "over_ceiling")
	}
	for _, scopes := range [][]string{{read}, {write}, {admin}, {write, read}} {
		before := predictions()
		allowed(t, connect(t, observing.URL(), paired("operator", scopes...)), "status")
		c := dial(t, enforcing.URL(), paired("operator", scopes...))
		isRefused := !c.Hello.OK || !call(t, c, "status", "{}").OK
		if isPredicted := predictions() > before; isPredicted != isRefused {
			t.Errorf("with %v, a refusal is predicted: %v, and comes: %v", scopes, isPredicted, isRefused)
		}
	}
}
