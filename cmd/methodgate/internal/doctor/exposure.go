package doctor

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"regexp"
	"strconv"

	"methodgate/internal/upstream"
)

func (e *exam) checkBind() {
	const fix = `set gateway.bind to "loopback", and give the gateway no --bind flag`
	bind := e.config.Get("gateway").Get("bind").Text()
	open, seen := e.listensBeyondLoopback()
	switch {
	case !e.Gateway.OnLoopback():
		e.add("bind", Warn, "the gateway is on another host, so whoever else reaches its port goes round methodgate",
			"keep gateway.bind, and let only methodgate reach the port: a NetworkPolicy or a firewall")
	case open:
		e.add("bind", Fail, "the gateway listens beyond loopback, where clients can go round methodgate", fix)
	case !seen && e.config == nil:
		e.skip("bind", "gateway.bind")
	case !seen && bind != "" && bind != "loopback":
		e.add("bind", Fail, fmt.Sprintf("gateway.bind is %.20q, so clients can go round methodgate", bind), fix)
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

// checkAuth knocks with no credential, on a route that every release has and that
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
	case resp.StatusCode == http.StatusBadRequest, e.config.Get("gateway").Get("auth").Get("mode").Text() == "none":
		e.add("auth", Fail, "the gateway serves a request with no credential",
			`set gateway.auth.mode to "token", and gateway.auth.token`)
	case resp.StatusCode == http.StatusUnauthorized, e.config != nil:
		e.add("auth", OK, "the gateway asks for a credential", "")
	default:
		e.skip("auth", "gateway.auth")
	}
}

func (e *exam) checkProxies(ctx context.Context) {
	const check = "trusted proxies"
	fix := `set gateway.trustedProxies to ["127.0.0.1", "::1"]`
	if !e.Gateway.OnLoopback() {
		fix = "add methodgate's address to gateway.trustedProxies"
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
		e.add(check, Warn, "the gateway does not list methodgate: keys work on the socket, but the Control UI and HTTP do not", fix)
	case refused:
		e.add(check, Fail, "the gateway does not list methodgate, and refuses what it forwards for other hosts", fix)
	case e.hasStartup: // such a release would have refused
		e.add(check, OK, "the gateway lists methodgate", "")
	case e.config == nil:
		e.skip(check, "gateway.trustedProxies")
	case len(e.config.Get("gateway").Get("trustedProxies").Texts()) == 0:
		e.add(check, Fail, "the gateway lists no proxy, so it takes all remote clients for one", fix)
	default:
		e.add(check, OK, "gateway.trustedProxies is set; this release does not tell whether methodgate is in it", "")
	}
}
