package doctor

import (
	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"

	"context"
	"errors"
	"io"
	"net/http"
	"slices"
	"syscall"
	"time"

	"methodgate/internal/report/health"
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

// SidecarCheck is the name of the findings about a running sidecar.
const SidecarCheck = "sidecar"

// checkSidecar says whether a sidecar is running, and what is wrong with it. It may see other
// files than doctor does, as in a container.
func (e *exam) checkSidecar(ctx context.Context) {
	const check = SidecarCheck
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	resp, err := e.scrape(ctx)
	if err != nil {
		e.add(check, Warn, "none is running with its admin port at "+e.Admin, "run methodgate with these settings")
		return
	}
	defer resp.Body.Close()
	parser := expfmt.NewTextParser(model.UTF8Validation)
	families, err := parser.TextToMetricFamilies(io.LimitReader(resp.Body, 64<<20))
	if err != nil || families["methodgate_build_info"] == nil {
		e.add(check, Warn, "another program answers at "+e.Admin, "give METHODGATE_ADMIN_LISTEN a free port")
		return
	}
	// Each of these gauges has one label, and is 1 while something is wrong.
	raised := func(gauge string) (labels []string) {
		for _, series := range families[gauge].GetMetric() {
			if series.GetGauge().GetValue() == 1 && len(series.GetLabel()) == 1 {
				labels = append(labels, series.GetLabel()[0].GetValue())
			}
		}
		return labels
	}
	before := len(e.findings)
	for _, name := range raised("methodgate_condition") {
		if condition := health.Condition(name); condition != health.PolicyStale {
			e.add(check, Fail, "the running sidecar says: "+condition.Message(), "its log says why, beside "+name)
		}
	}
	for _, file := range raised("methodgate_reload_failing") {
		e.add(check, Fail, "the running sidecar cannot load its "+file+" file", "its log says why, after \"reload failed\"")
	}
	for _, name := range raised("methodgate_unpriced_model") {
		e.warnOfNoPrice("prices", name)
	}
	if !slices.ContainsFunc(e.findings[before:], func(f Finding) bool { return f.Status == Fail }) {
		e.add(check, OK, "one is running, with its admin port at "+e.Admin, "")
	}
}
