package doctor

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strconv"

	"methodgate/internal/rawjson"
	"methodgate/internal/upstream"
)

func (e *exam) checkBind() {
	const beyond = "the gateway listens beyond loopback, where clients can go round methodgate"
	toLoopback := set("gateway.bind", rawjson.String("loopback"))
	bind := e.snapshot.Get("gateway.bind").Text()
	open, seen := e.listensBeyondLoopback()
	switch {
	case !e.Gateway.OnLoopback():
		e.add("bind", Warn, "the gateway is on another host, so whoever else reaches its port goes round methodgate",
			"keep gateway.bind, and let only methodgate reach the port: a NetworkPolicy or a firewall")
	case open && bind != "" && bind != "loopback":
		e.ask("bind", Fail, beyond+"; a change needs a restart of the gateway", toLoopback)
	case open:
		e.add("bind", Fail, beyond, `set gateway.bind to "loopback", and give the gateway no --bind flag`)
	case !seen && e.snapshot.Config == nil:
		e.skip("bind", "gateway.bind")
	case !seen && bind != "" && bind != "loopback":
		e.ask("bind", Fail, fmt.Sprintf("gateway.bind is %.20q, so clients can go round methodgate", bind), toLoopback)
	default:
		e.add("bind", OK, "the gateway listens on loopback only", "")
	}
}

// listensBeyondLoopback asks Linux, since a flag can override the gateway's config.
func (e *exam) listensBeyondLoopback() (open, seen bool) {
	port, _ := strconv.Atoi(e.Gateway.URL.Port()) // if it has none, nothing matches
	listener := regexp.MustCompile(fmt.Sprintf(`(?m)^ *\d+: (\w+):%04X 0+:0000 0A `, port))
	loopback := regexp.MustCompile(`^((0{16}FFFF0000)?\w{6}7F|0{24}01000000)$`) // in little-endian words
	for _, table := range []string{"/proc/net/tcp", "/proc/net/tcp6"} {
		text, _ := os.ReadFile(table) // either may be missing
		for _, m := range listener.FindAllSubmatch(text, -1) {
			open = open || !loopback.Match(m[1])
			seen = true
		}
	}
	return open, seen
}

// checkAuth sends a request with no credential, on a route that every release has and that
// does nothing without a body.
func (e *exam) checkAuth(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	resp, err := e.Gateway.Send(ctx, http.MethodPost, "/tools/invoke", nil)
	if err != nil {
		e.add("auth", Fail, "the gateway did not answer: "+err.Error(), "check METHODGATE_UPSTREAM")
		return
	}
	defer resp.Body.Close()
	switch {
	case resp.StatusCode == http.StatusBadRequest, e.snapshot.Get("gateway.auth.mode").Text() == "none":
		e.add("auth", Fail, "the gateway serves a request with no credential",
			`set gateway.auth.mode to "token", and gateway.auth.token`)
	case resp.StatusCode == http.StatusUnauthorized, e.snapshot.Config != nil:
		e.add("auth", OK, "the gateway asks for a credential", "")
	default:
		e.skip("auth", "gateway.auth")
	}
}

func (e *exam) checkProxies(ctx context.Context) {
	const check = "trusted proxies"
	report := func(status Status, detail string) {
		if !e.Gateway.OnLoopback() || e.snapshot.Config == nil && e.Gateway.Secret() != "" { // a patch would drop the list that is there
			e.add(check, status, detail, "add methodgate's address to gateway.trustedProxies")
			return
		}
		listed := append(e.snapshot.Get("gateway.trustedProxies").Texts(), "127.0.0.1", "::1")
		slices.Sort(listed)
		e.ask(check, status, detail, set("gateway.trustedProxies", rawjson.Strings(slices.Compact(listed))))
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	resp, err := e.Gateway.Send(ctx, http.MethodGet, "/", http.Header{"X-Forwarded-For": {upstream.Nobody}})
	if err != nil {
		e.add(check, Fail, "the gateway did not answer: "+err.Error(), "check METHODGATE_UPSTREAM")
		return
	}
	defer resp.Body.Close()
	refused := upstream.WantsAttribution(resp)
	switch {
	case refused && !e.Gateway.OnLoopback() && e.hasKeys():
		report(Warn, "the gateway does not list methodgate: keys work on the socket, but the Control UI and HTTP do not")
	case refused:
		report(Fail, "the gateway does not list methodgate, and refuses what it forwards for other hosts")
	case e.hasStartup: // such a release would have refused
		e.add(check, OK, "the gateway lists methodgate", "")
	case e.snapshot.Config == nil:
		e.skip(check, "gateway.trustedProxies")
	case len(e.snapshot.Get("gateway.trustedProxies").Texts()) == 0:
		report(Fail, "the gateway lists no proxy, so it takes all remote clients for one")
	default:
		e.add(check, OK, "gateway.trustedProxies is set; this release does not tell whether methodgate is in it", "")
	}
}

func (e *exam) checkRoles() {
	if e.hasKeys() && e.snapshot.Get("gateway.roles") != nil {
		const problem = "with gateway.roles, keys get 401 on the Control UI's HTTP routes, so it shows them no pictures"
		e.add("roles", Warn, problem, "remove gateway.roles, unless people also sign in through a trusted proxy")
	}
}
