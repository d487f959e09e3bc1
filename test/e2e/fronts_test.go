//go:build e2e

package e2e

import (
	"context"
	"encoding/base64"
	"fmt"
	"net"
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"methodgate/internal/testrig/launch"
	"methodgate/internal/testrig/standin"
)

func (g *gateway) testForwardingHeaders(t *testing.T) {
	s := g.sidecar(t)
	for _, header := range []string{
		"X-Forwarded-For: 127.0.0.1", "X-Forwarded-For: ::1", "X-Forwarded-For: unix:", "X-Forwarded-For:", "X-Real-IP: 127.0.0.1",
		"Forwarded: for=127.0.0.1", "X-Forwarded-Proto: http", "X-Forwarded-Port: 80",
	} {
		login := paired("operator", admin)
		login.Options.HTTPHeader = headerOf(header)
		if c := dial(t, s.URL(), login); c.Hello.Error.Code != "NOT_PAIRED" {
			t.Errorf("with %s, a visitor did not have to pair: %.300s", header, c.Hello.Raw)
		}
	}
	connect(t, s.URL(), paired("operator", admin))
}

// front runs a proxy until the test ends, and waits until it listens.
func front(t testing.TB, addr string, args ...string) {
	cmd := exec.CommandContext(context.WithoutCancel(t.Context()), args[0], args[1:]...)
	cmd.Env = []string{"HOME=" + t.TempDir()}
	p := must(launch.Run(cmd))
	t.Cleanup(func() {
		if p.Stop(); t.Failed() {
			t.Log(&p.Stderr)
		}
	})
	eventually(t, args[0], func() bool {
		conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", addr)
		return err == nil && conn.Close() == nil
	})
}

// nginx runs the manual's recipe before target, after edits given as old and new text.
func nginx(t testing.TB, target string, edits ...string) (addr string) {
	dir, addr := t.TempDir(), fmt.Sprint("127.0.0.1:", freePort(t))
	server := strings.NewReplacer("127.0.0.1:8080", addr, "127.0.0.1:18788", target, "$dir", dir).
		Replace(strings.NewReplacer(edits...).Replace(recipe("docs/http.md", "nginx", 0)))
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		server += fmt.Sprintf("%s_temp_path %s/%[1]s;\n", kind, dir)
	}
	writeFile(t, dir+"/users", "ada:{PLAIN}lovelace\n")
	writeFile(t, dir+"/nginx.conf", "daemon off; master_process off; pid "+dir+"/pid; events {} http { access_log off;\n"+server+"}")
	front(t, addr, "nginx", "-e", "stderr", "-c", dir+"/nginx.conf")
	return addr
}

// visit has a client from elsewhere connect through a proxy, and returns the gateway's error code.
func visit(t *testing.T, addr string) string {
	login := paired("operator", read)
	login.Options.Host = "claw.example.com"
	login.Options.HTTPHeader = headerOf("X-Forwarded-For: 203.0.113.40")
	return dial(t, "ws://"+addr, login).Hello.Error.Code
}

func (g *gateway) testNginx(t *testing.T) {
	s := g.sidecar(t)
	const remoteHop = "proxy_set_header X-Forwarded-For $http_x_forwarded_for;"
	for name, edits := range map[string][]string{
		"the recipe": nil,
		"HTTP/1.0":   {"proxy_http_version 1.1;", ""},
		"a Unix socket": {"listen 127.0.0.1:8080;", "listen 127.0.0.1:8080; location / { proxy_pass http://unix:$dir/socket; proxy_set_header Upgrade $http_upgrade;" +
			"proxy_set_header Connection upgrade;" + remoteHop + "} } server { listen unix:$dir/socket;"},
	} {
		if alone, through := visit(t, nginx(t, g.addr(), edits...)), visit(t, nginx(t, s.Addr, edits...)); alone != "NOT_PAIRED" ||
			through != alone {
			t.Errorf("%s: the gateway alone says %q, and through the sidecar %q", name, alone, through)
		}
	}
	keyed, _ := g.keySidecar(t, "wall", "scopes: [operator.read]")
	openPage(t, nginx(t, keyed.Addr), "http://claw.example.com/#token="+keyOf("wall")).expectReadOnly(t)
}

func (g *gateway) testCaddy(t *testing.T) {
	s, _ := g.keySidecar(t, "wall", "scopes: [operator.read]")
	port, file := strconv.Itoa(freePort(t)), t.TempDir()+"/Caddyfile"
	writeFile(t, file, "{\nadmin off\n}\n"+strings.NewReplacer("8080", port, "127.0.0.1:18788", s.Addr).
		Replace(recipe("docs/http.md", "caddyfile", 0)))
	front(t, "127.0.0.1:"+port, "caddy", "run", "--config", file)
	allowed(t, connect(t, "ws://127.0.0.1:"+port, remote("wall", "linux")), "status")
	expect(t, 200, "GET", "http://127.0.0.1:"+port+"/control-ui-config.json", keyOf("wall"), "", "Host: claw.example.com")
}

func TestSingleSignOn(t *testing.T) {
	t.Parallel()
	g := newGateway(t, current).configure(t, trusting, recipe("docs/http.md", "json", 2),
		`{"gateway":{"auth":{"token":null,"password":"`+token+`"},"http":{"endpoints":{"chatCompletions":{"enabled":true}}}}}`).start(t)
	s := g.sidecar(t, "METHODGATE_HTTP_ALLOW=GET /v1/models")
	ada := []string{
		"X-Forwarded-For: 203.0.113.50",
		"Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte("ada:lovelace")),
	}
	for _, target := range []string{g.addr(), s.Addr} {
		addr := nginx(t, target, "location / {", "location / {\n"+recipe("docs/http.md", "nginx", 1))
		expect(t, 200, "GET", "http://"+addr+"/v1/models", "", "", ada...)
		expect(t, 401, "GET", "http://"+addr+"/v1/models", "", "", ada[0], "X-Forwarded-User: ada")
		var login standin.Login
		login.Options.HTTPHeader = headerOf(ada...)
		contains(t, string(connect(t, "ws://"+addr, login).Hello.Payload), "trusted-proxy")
	}

	t.Run("keys, with the local password", func(t *testing.T) {
		s, _ := g.keySidecar(t, "bot", "scopes: [operator.write], openai: true")
		allowed(t, connect(t, s.URL(), remote("bot", "linux")), "status")
		expect(t, 200, "GET", "http://"+s.Addr+"/v1/models", keyOf("bot"), "", ada[0])
		expect(t, 401, "GET", "http://"+s.Addr+"/control-ui-config.json", "", "", ada[0], "X-Forwarded-User: ada")
	})
}

func TestPasswordAndTLS(t *testing.T) {
	t.Parallel()
	for _, r := range []release{current, middle, old} {
		t.Run(string(r), func(t *testing.T) {
			g := newGateway(t, r)
			g.tls = true
			g.configure(t, trusting, `{"gateway":{"auth":{"mode":"password","token":null,"password":"`+token+`"},"tls":{"enabled":true,"autoGenerate":true}}}`).
				start(t)
			_, pin, _ := strings.Cut(
				run(t, "", "openssl", "x509", "-noout", "-fingerprint", "-sha256", "-in", g.home+"/state/gateway/tls/gateway-cert.pem"),
				"=",
			)
			f := g.keyFile(t)
			holder := standin.Login{Password: f.key(t, "add bot --for monitor")}
			s := g.sidecar(t, append(f.env, "METHODGATE_UPSTREAM_FINGERPRINT="+pin)...)
			allowed(t, connect(t, s.URL(), holder), "status")
			expect(t, 200, "GET", "http://"+s.Addr+"/", "", "")
			expect(t, 200, "GET", "http://"+s.Admin+"/readyz", "", "")
			g.expectDoctor(t, 0, s.Cmd.Env)

			wrong := g.sidecar(t, append(f.env, "METHODGATE_UPSTREAM_FINGERPRINT="+strings.Repeat("ab", 32))...)
			contains(t, dial(t, wrong.URL(), holder).Hello.Error.Code, "UNAVAILABLE")
			expect(t, 502, "GET", "http://"+wrong.Addr+"/", "", "")
			expect(t, 503, "GET", "http://"+wrong.Admin+"/readyz", "", "")
			logs(t, &wrong.Stderr, strings.ToLower(strings.ReplaceAll(strings.TrimSpace(pin), ":", "")))
			g.expectDoctor(t, 1, f.env, "METHODGATE_UPSTREAM_FINGERPRINT")
		})
	}
}

// TestNoAuthUnderABasePath has the gateway serve anyone, so that every refusal is the sidecar's.
func TestNoAuthUnderABasePath(t *testing.T) {
	t.Parallel()
	const base = "/tools/claw"
	g := newGateway(t,
		current).configure(t, trusting, `{"gateway":{"auth":{"mode":"none","token":null},"controlUi":{"basePath":"`+base+`"}}}`).
		start(t)
	allowed(t, connect(t, g.url(), paired("operator", admin)), "sessions.create", `{"key":"agent:main:diary"}`)
	f := g.keyFile(t)
	key := f.key(t, "add wall --for dashboard")
	keyed, plain := g.sidecar(t, append(f.env, "METHODGATE_BASE_PATH="+base)...), g.sidecar(t, "METHODGATE_BASE_PATH="+base)

	const history = "/sessions/agent:main:diary/history"
	expect(t, 200, "GET", "http://"+g.addr()+history, "", "")
	for _, path := range []string{history, history + "/", "/" + history, base + "/../.." + history, "/assets/%2e%2e" + history, "/%73" + history[2:], "/SESSIONS" + history[9:]} {
		expect(t, 403, "GET", "http://"+keyed.Addr+path, "", "")
		expect(t, 403, "GET", "http://"+plain.Addr+path, "", "")
	}
	expect(t, 403, "GET", "http://"+plain.Addr+"/v1/models", "", "")
	expect(t, 401, "GET", "http://"+keyed.Addr+"/v1/models", "", "")
	expect(t, 401, "GET", "http://"+keyed.Addr+base+"/control-ui-config.json", "", "")
	for _, addr := range []string{g.addr(), plain.Addr} {
		contains(t, expect(t, 200, "GET", "http://"+addr+base+"/control-ui-config.json", "", ""), base)
		login := paired("operator", read)
		login.Options.HTTPHeader = headerOf("Tailscale-Funnel-Request: ?1", "X-Forwarded-For: 203.0.113.60")
		if c, err := standin.Dial(soon(t), "ws://"+addr, login); err == nil &&
			(c.Hello.OK || c.Hello.Error.Code == "NOT_PAIRED") {
			t.Errorf("a request from a funnel got past the gateway's auth at %s", addr)
		}
		if status, _ := fetch(t, "GET", "http://"+addr+base+"/control-ui-config.json", "", "", "Tailscale-Funnel-Request: ?1",
			"X-Forwarded-For: 203.0.113.60"); status == 200 {
			t.Errorf("a request from a funnel was served at %s", addr)
		}
	}
	openPage(t, keyed.Addr, "http://"+keyed.Addr+base+"/#token="+key).expectReadOnly(t)
	g.expectDoctor(t, 1, nil, "fail    auth", "gateway.auth.mode")
}
