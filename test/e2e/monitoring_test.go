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
		fetch(t, http.MethodPost, "http://"+s.Addr+"/tools/invoke", "", "{}")
		dial(t, s.URL(), standin.Login{Token: "wrong"})
	}
	traffic()
	run(t, string(must(s.Scrape(t.Context()))), "promtool", "check", "metrics")

	dir, addr := t.TempDir(), fmt.Sprint("127.0.0.1:", freePort(t))
	check(t, os.CopyFS(dir, os.DirFS(deploy+"/prometheus")))
	config := readFile(dir + "/prometheus.yml")
	contains(t, config, "methodgate:9788")
	writeFile(t, dir+"/prometheus.yml", strings.NewReplacer("methodgate:9788", s.Admin, "15s", "1s").Replace(config))
	prometheus := must(launch.Run(exec.CommandContext(context.WithoutCancel(t.Context()), "prometheus",
		"--config.file", dir+"/prometheus.yml", "--storage.tsdb.path", dir+"/data", "--web.listen-address", addr)))
	defer prometheus.Stop()
	logs(t, &prometheus.Stderr, "Server is ready")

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
				strings.NewReplacer("$instance", ".*", "$__rate_interval", "1m", "$__range", "1h").Replace(target.Expr))
		}
	}
	for _, query := range queries {
		eventually(t, "data for "+query, func() bool {
			traffic()
			status, body := fetch(t, http.MethodGet, "http://"+addr+"/api/v1/query?query="+url.QueryEscape(query), "", "")
			if status != http.StatusOK {
				t.Fatalf("%s: %s", query, body)
			}
			return strings.Contains(body, `"value"`) && !strings.Contains(body, "NaN")
		})
	}
	t.Log(len(queries)-1, "dashboard queries returned data")
}
