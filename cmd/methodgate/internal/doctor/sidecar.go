package doctor

import (
	"bufio"
	"context"
	"io"
	"net/http"
	"regexp"
	"strings"
)

var failingReload = regexp.MustCompile(`^methodgate_reload_failing\{file="(\w+)"\} 1$`)

// checkSidecar says whether a sidecar is running, and whether it can read its files. It
// may see other files than doctor does, as in a container.
func (e *exam) checkSidecar(ctx context.Context) {
	const check = "sidecar"
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var resp *http.Response
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+e.Admin+"/metrics", nil)
	if err == nil {
		req.Close = true
		resp, err = new(http.Transport).RoundTrip(req) // which ignores HTTP_PROXY
	}
	if err != nil {
		e.add(check, Warn, "none is running with its admin port at "+e.Admin, "run methodgate with these settings")
		return
	}
	defer resp.Body.Close()
	isOurs := false
	for lines := bufio.NewScanner(io.LimitReader(resp.Body, 64<<20)); lines.Scan(); {
		isOurs = isOurs || strings.HasPrefix(lines.Text(), "methodgate_build_info")
		if lines.Text() == "methodgate_usage_counting 0" {
			e.add("usage", Warn, "the running sidecar is not counting tokens now, so keys with a budget cannot start runs",
				"if that lasts, its log says why")
		}
		if file := failingReload.FindStringSubmatch(lines.Text()); file != nil {
			e.add(check, Fail, "the running sidecar cannot load its "+file[1]+" file", "its log says why, after \"reload failed\"")
			return
		}
	}
	if !isOurs {
		e.add(check, Warn, "another program answers at "+e.Admin, "give METHODGATE_ADMIN_LISTEN a free port")
		return
	}
	e.add(check, OK, "one is running, with its admin port at "+e.Admin, "")
}
