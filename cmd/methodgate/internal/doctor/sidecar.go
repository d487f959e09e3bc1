package doctor

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	"methodgate/internal/report/health"
)

var (
	failingReload = regexp.MustCompile(`^methodgate_reload_failing\{file="(\w+)"\} 1$`)
	unpriced      = regexp.MustCompile(`^methodgate_unpriced_model\{model="(.*)"\} 1$`)
	holding       = regexp.MustCompile(`^methodgate_condition\{name="(\w+)"\} 1$`)
)

// scrape gives a sidecar that was started a moment ago the time to open its port.
func (e *exam) scrape(ctx context.Context) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+e.Admin+"/metrics", nil)
	if err != nil {
		return nil, err
	}
	req.Close = true
	for deadline := time.Now().Add(e.Patience); ; time.Sleep(50 * time.Millisecond) {
		resp, err := new(http.Transport).RoundTrip(req) // which ignores HTTP_PROXY
		if !errors.Is(err, syscall.ECONNREFUSED) || time.Now().After(deadline) {
			return resp, err
		}
	}
}

// checkSidecar says whether a sidecar is running, and what is wrong with it. It may see other
// files than doctor does, as in a container.
func (e *exam) checkSidecar(ctx context.Context) {
	const check = "sidecar"
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	resp, err := e.scrape(ctx)
	if err != nil {
		e.add(check, Warn, "none is running with its admin port at "+e.Admin, "run methodgate with these settings")
		return
	}
	before := len(e.findings)
	defer resp.Body.Close()
	isOurs := false
	for lines := bufio.NewScanner(io.LimitReader(resp.Body, 64<<20)); lines.Scan(); {
		isOurs = isOurs || strings.HasPrefix(lines.Text(), "methodgate_build_info")
		if name := holding.FindStringSubmatch(lines.Text()); name != nil && name[1] != string(health.PolicyStale) {
			e.add(check, Fail, "the running sidecar says: "+health.Condition(name[1]).Message(), "its log says why, beside "+name[1])
		}
		if model := unpriced.FindStringSubmatch(lines.Text()); model != nil {
			e.warnOfNoPrice("prices", model[1])
		}
		if file := failingReload.FindStringSubmatch(lines.Text()); file != nil {
			e.add(check, Fail, "the running sidecar cannot load its "+file[1]+" file", "its log says why, after \"reload failed\"")
		}
	}
	if !isOurs {
		e.add(check, Warn, "another program answers at "+e.Admin, "give METHODGATE_ADMIN_LISTEN a free port")
		return
	}
	if !slices.ContainsFunc(e.findings[before:], func(f Finding) bool { return f.Status == Fail }) {
		e.add(check, OK, "one is running, with its admin port at "+e.Admin, "")
	}
}
