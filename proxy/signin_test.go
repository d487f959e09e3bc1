package proxy_test

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"methodgate/authz"
	"methodgate/internal/report/health"
	"methodgate/proxy"
)

const (
	public     = "https://claw.example"
	ownPage    = "Origin: " + public + "\n"
	navigation = "Sec-Fetch-Dest: document\n"
	staff      = `, sign_in: [group:staff, "*@example.com"], user_budget: 5k/day, users: [{match: group:lab, budget: 9k/day}]`
)

// An office is a crowd whose people sign in.
type office struct {
	*crowd
	*provider
	config proxy.Config
}

func officeConfig(t *testing.T, p *provider, recheck time.Duration) proxy.Config {
	signIn := &proxy.SignIn{PublicURL: public, Issuer: p.issuer(), ClientID: "client", Recheck: recheck, GroupsClaim: p.groupsClaim}
	signIn.ClientSecret = func() string { return "client-secret" }
	return proxy.Config{SignIn: signIn, StateDir: t.TempDir(), HTTPAllow: opened("GET /hooks/*")}
}

func newOffice(t *testing.T, p *provider, recheck time.Duration) office {
	return openOffice(t, p, officeConfig(t, p, recheck))
}

func openOffice(t *testing.T, p *provider, config proxy.Config) office {
	o := office{newCrowd(t, config, staff), p, config}
	t.Cleanup(func() { lacks(t, o.log.String(), "providers-", "client-secret") })
	return o
}

// A visitor keeps cookies.
type visitor struct {
	office
	cookies map[string]string
}

func (o office) visitor() *visitor { return &visitor{o, map[string]string{}} }

func (v *visitor) cookie() string {
	line := "Cookie: theme=dark"
	for name, value := range v.cookies {
		line += "; " + name + "=" + value
	}
	return line + "\n"
}

// visit returns where the answer leads, and its status and body.
func (v *visitor) visit(requestLine, header string) (location, text string) {
	v.t.Helper()
	_, resp := v.http(requestLine, v.cookie()+header, "")
	defer resp.Body.Close()
	for _, cookie := range resp.Cookies() {
		if !cookie.HttpOnly || !cookie.Secure || !strings.HasPrefix(cookie.Name, "__Host-") || len(cookie.Raw) > 2500 {
			v.t.Errorf("an unfit cookie: %s", cookie.Raw)
		}
		if v.cookies[cookie.Name] = cookie.Value; cookie.MaxAge < 0 {
			delete(v.cookies, cookie.Name)
		}
	}
	return resp.Header.Get("Location"), fmt.Sprintf("%d! %s", resp.StatusCode, must(io.ReadAll(resp.Body)))
}

func (v *visitor) begin(subject, next string) (callback string) {
	address, _ := v.visit("GET /methodgate/login?next="+url.QueryEscape(next), "")
	return "GET " + v.authorize(address, subject)
}

// follow goes through the provider as often as it is sent there. It returns the address or the page at which it ends.
func (v *visitor) follow(requestLine, subject string) string {
	v.t.Helper()
	for range 8 {
		location, text := v.visit(requestLine, "")
		if !strings.Contains(location, "redirect_uri=") {
			return cmp.Or(location, text)
		}
		requestLine = "GET " + v.authorize(location, subject)
	}
	return "it goes round in a circle"
}

func (v *visitor) enter(subject string) string { return v.follow("GET /methodgate/login", subject) }

func (o office) signIn(subject string) *visitor {
	o.t.Helper()
	v := o.visitor()
	if end := v.enter(subject); end != public+"/" {
		o.t.Fatalf("%s is led to %s", subject, end)
	}
	return v
}

const controlUI = `"client":{"id":"openclaw-control-ui","buildId":"b"}`

// offerAs connects with the given members of connect.
func (r *rig) offerAs(header, members string) *wire {
	r.t.Helper()
	c := r.dial("/", header)
	c.text()
	c.send(connectWith(members))
	return c
}

func (v *visitor) tab() *wire {
	v.t.Helper()
	c := v.offerAs(ownPage+v.cookie(), controlUI)
	g, sent := v.greet(keyHello)
	lacks(v.t, fmt.Sprint(g.request.Header, sent), "methodgate=", "providers-")
	lacks(v.t, c.text(), "deviceToken", `"ok":false`)
	return c
}

func (v *visitor) apiToken() string {
	_, text := v.visit("POST /methodgate/account", ownPage)
	return regexp.MustCompile(`mg_s\.[^<]+`).FindString(text)
}

func TestSigningIn(t *testing.T) {
	t.Parallel()
	o := newOffice(t, newProvider(t), time.Hour)
	var many []string
	for i := range 200 {
		many = append(many, fmt.Sprintf("%036d", i))
	}
	o.set("al", "Al@Example.com", append(many, "lab")...)
	al := o.visitor()
	_, door := al.visit("GET /chat", navigation)
	contains(t, door, "200!", "/methodgate/login")
	contains(t, o.offerAs(ownPage, controlUI).text(), "you are not signed in")
	for next, want := range map[string]string{"/chat?a=b#c": "/chat?a=b#c", "https://evil.example/": "/", "@evil.example": "/", "//evil.example": "/", "/methodgate/login": "/"} {
		if location, _ := al.visit(al.begin("al", next), ""); location != public+want {
			t.Errorf("%s leads to %s", next, location)
		}
	}
	al.tab().ask(authz.WhoAmI, `"user":"al@example.com"`, `"budget":9000`)
	_, account := al.visit("GET /methodgate/account", navigation)
	contains(t, account, "al &lt;b&gt;", "al@example.com", "of 9", "Sign out")
	o.fetch("GET /hooks/x", al.cookie(), "")
	if got := o.got().Header.Get("Cookie"); got != "theme=dark" {
		t.Errorf("the gateway got the cookies %s", got)
	}
	o.fetch("GET /chat", navigation+"Cookie: methodgate_has_key=1", "")
	o.got() // the page itself, for a browser that has a key
	o.change(func() { o.people["al"] = nil })
	al.tab() // the provider is not asked before that is due

	// A replica that has never seen the cookie takes it. That has no room for 200 groups, so it asks.
	o.set("al", "Al@Example.com", append(many, "lab")...)
	al.office = newOffice(t, o.provider, time.Hour)
	al.tab().ask(authz.WhoAmI, `"budget":9000`)
}

func TestAPersonIsTheirSubject(t *testing.T) {
	t.Parallel()
	o := newOffice(t, newProvider(t), time.Hour)
	o.expectSpent(0)
	o.join("first") // which confirms the gateway's token
	sessionOf := func(subject, email string) string {
		o.set(subject, email)
		contains(t, o.post("/v1/responses", bearer(o.provider.token(subject, nil))+"\nX-OpenClaw-Session-Key: s", `{"user":"boss"}`), "200")
		return o.got().Header.Get("X-OpenClaw-Session-Key")
	}
	first := sessionOf("al", "al@example.com")
	contains(t, o.post("/v1/responses", bearer("k")+"\nX-OpenClaw-Session-Key: s", `{"user":"al@example.com"}`), "200")
	if named := o.got().Header.Get("X-OpenClaw-Session-Key"); named == first || sessionOf("al", "new@example.com") != first || sessionOf("heir", "al@example.com") == first {
		t.Error("a person's sessions go by their address")
	}
}

func TestSignInsThatFail(t *testing.T) {
	t.Parallel()
	o := newOffice(t, newProvider(t), time.Hour)
	for name, c := range map[string]struct {
		claims jwt.MapClaims
		want   string
	}{
		"nonce":      {jwt.MapClaims{"nonce": "other", "email": "a@example.com", "email_verified": true}, "could not be confirmed"},
		"no nonce":   {jwt.MapClaims{"nonce": false, "email": "a@example.com", "email_verified": true}, "could not be confirmed"},
		"issuer":     {jwt.MapClaims{"iss": "https://evil.example"}, "could not be confirmed"},
		"audience":   {jwt.MapClaims{"aud": "other"}, "could not be confirmed"},
		"expiry":     {jwt.MapClaims{"exp": 1}, "could not be confirmed"},
		"unverified": {jwt.MapClaims{"email": "a@example.com", "email_verified": false}, "does not confirm an e-mail address"},
		"stranger":   {jwt.MapClaims{"email": "a@example.com.evil", "email_verified": true, "groups": []string{"<i>"}}, "&lt;i&gt;"},
	} {
		o.change(func() { o.people[name] = c.claims })
		v := o.visitor()
		if contains(t, v.enter(name), "403!", c.want); v.cookies["__Host-methodgate"] != "" {
			t.Errorf("%s: they have a cookie", name)
		}
	}

	o.set("al", "al@example.com")
	al, victim := o.visitor(), o.visitor()
	callback, other := al.begin("al", "/"), victim.begin("al", "/")
	code := regexp.MustCompile(`code=\w+`)
	for _, c := range []struct {
		who      *visitor
		callback string
	}{{victim, callback}, {o.visitor(), callback}, {al, callback + "x"}, {al, code.ReplaceAllString(callback, code.FindString(other))}} {
		if location, _ := c.who.visit(c.callback, ""); !strings.HasPrefix(location, o.URL) || c.who.cookies["__Host-methodgate"] != "" {
			t.Errorf("a callback that is not this browser's leads to %q, with the cookies %v", location, c.who.cookies)
		}
	}
	_, text := al.visit(callback+"&error=<b>", "")
	contains(t, text, "&lt;b&gt;")
	contains(t, al.follow(callback, "al"), public+"/")
}

func TestGroupsComeFromUserinfoToo(t *testing.T) {
	t.Parallel()
	o := newOffice(t, newProvider(t), time.Hour)
	o.change(func() { o.people["al"], o.info = jwt.MapClaims{}, jwt.MapClaims{"groups": []string{"staff"}} })
	o.signIn("al").tab().ask(authz.WhoAmI, `"user":"sub:`)
	o.change(func() { o.info["sub"] = "another" })
	contains(t, o.visitor().enter("al"), "403!")
}

func TestClaimsAsOtherProvidersWriteThem(t *testing.T) {
	t.Parallel()
	o := newOffice(t, newProvider(t), time.Hour)
	for want, claims := range map[string]jwt.MapClaims{
		"entra@example.com":   {"email": "entra@example.com", "xms_edov": true},
		"cognito@example.com": {"email": "cognito@example.com", "email_verified": "true"},
		`"user":"sub:`:        {"email": "no-address", "email_verified": true, "groups": "staff"},
	} {
		c, _, _, _ := o.login(o.provider.token(want, claims))
		c.ask(authz.WhoAmI, want)
	}
}

// A group that went unread could be the one that blocks a person, or limits them.
func TestNoGroupIsLostInSilence(t *testing.T) {
	t.Parallel()
	o := newOffice(t, newProvider(t), time.Hour)
	o.join("first") // which confirms the gateway's token
	o.SetPolicy(boundPolicy(perUser + `, sign_in: ["*@example.com"], users: [{match: group:gone, blocked: true}, {match: "group:42", blocked: true}]`))
	for i, c := range []struct {
		groups any
		want   string
	}{
		{nil, "200"},
		{[]any{"staff", 7}, "200"},
		{[]any{7, nil, "gone"}, "403"},
		{[]any{"staff", 42}, "403"},
		{append(slices.Repeat([]string{"x"}, 1000), "gone"), "401"},
		{[]any{map[string]string{"name": "gone"}}, "401"},
		{map[string]bool{"gone": true}, "401"},
		{strings.Repeat("x", 1025), "401"},
	} {
		token := o.provider.token("al", jwt.MapClaims{"email": "al@example.com", "email_verified": true, "groups": c.groups})
		if status := o.post("/v1/responses", fmt.Sprint(bearer(token), "\nX-Forwarded-For: 203.0.113.", i), "{}")[:3]; status != c.want {
			t.Errorf("the groups %.60v get %s", fmt.Sprint(c.groups), status)
		}
	}
}

func TestTheProvidersTokenAsABearer(t *testing.T) {
	t.Parallel()
	o := newOffice(t, newProvider(t), time.Hour)
	o.set("al", "al@example.com")
	good := o.provider.token("al", nil)
	c, _, _, _ := o.login(good)
	c.ask(authz.WhoAmI, "al@example.com")
	var claims jwt.MapClaims
	o.change(func() { claims = o.claims("al") })
	for i, bad := range []string{
		o.provider.token("al", jwt.MapClaims{"aud": "other"}),
		o.provider.token("al", jwt.MapClaims{"exp": 1}),
		o.provider.token("al", jwt.MapClaims{"sub": ""}),
		o.provider.token("al", jwt.MapClaims{"events": map[string]bool{}}),
		o.provider.token("al", jwt.MapClaims{"email": "al@evil.example"}),
		must(jwt.NewWithClaims(jwt.SigningMethodNone, claims).SignedString(jwt.UnsafeAllowNoneSignatureType)),
		must(jwt.NewWithClaims(jwt.SigningMethodHS256, claims).SignedString([]byte("client-secret"))),
	} {
		contains(t, o.post("/v1/responses", fmt.Sprint(bearer(bad), "\nX-Forwarded-For: 203.0.113.", i), "{}")[:3], "401")
	}
	contains(t, o.post("/methodgate/v1/tokens", bearer(good), `{"user":"boss"}`)[:3], "403")

	o.newKey()
	o.login(o.provider.token("al", nil))
	began := time.Now()
	for i := range 4 {
		o.newKey()
		o.post("/v1/responses", fmt.Sprint(bearer(o.provider.token("al", nil)[1:]), "\nX-Forwarded-For: 203.0.114.", i), "{}")
		o.post("/v1/embeddings", fmt.Sprint(bearer(o.provider.token("al", jwt.MapClaims{"aud": "x"})), "\nX-Forwarded-For: 203.0.114.", i), "{}")
	}
	o.change(func() {
		if o.fetches > 4+int(time.Since(began)/time.Second) {
			t.Errorf("its keys were fetched %d times", o.fetches)
		}
	})
}

func TestOtherOriginsCannotUseTheCookie(t *testing.T) {
	t.Parallel()
	o := newOffice(t, newProvider(t), time.Hour)
	o.set("al", "al@example.com")
	al := o.signIn("al")
	for _, header := range []string{"", "Origin: https://wiki.claw.example\n", "Origin: null\n", "Origin: http://claw.example\n"} {
		contains(t, o.offerAs(header+al.cookie(), controlUI).text(), "not signed in")
		for _, path := range []string{"/methodgate/account", "/methodgate/logout"} {
			_, text := al.visit("POST "+path, header)
			contains(t, text, "403!")
		}
	}
	for _, header := range []string{"Sec-Fetch-Site: same-site", "Sec-Fetch-Site: cross-site", "Origin: https://wiki.claw.example"} {
		_, text := al.visit("GET /api/users/x/avatar", header)
		contains(t, text, "401!")
		_, text = al.visit("GET /methodgate/account", header)
		lacks(t, text, "al@example.com")
	}
	_, text := al.visit("GET /api/users/x/avatar", "Sec-Fetch-Site: same-origin")
	contains(t, text, "404!")
	_, text = al.visit("POST /v1/responses", ownPage)
	contains(t, text, "401!")
	contains(t, o.offer(`"token":"`+al.cookies["__Host-methodgate"]+`"`).text(), "mismatch")
}

func TestLeaversAndChangedGroups(t *testing.T) {
	t.Parallel()
	o := newOffice(t, newProvider(t), 100*time.Millisecond)
	tabs, tokens := map[string]*wire{}, map[string]string{}
	for _, name := range []string{"stays", "leaves", "moves", "swapped"} {
		o.set(name, name+"@other.example", "staff")
		v := o.signIn(name)
		tabs[name], tokens[name] = v.tab(), v.apiToken()
	}
	terminal, _, _, _ := o.login(tokens["leaves"])
	o.change(func() { o.people["leaves"], o.people["swapped"]["sub"] = nil, "stays" })
	o.set("moves", "moves@other.example", "sales")
	o.set("stays", "stays@other.example", "staff", "lab")
	for _, cut := range []*wire{tabs["leaves"], terminal, tabs["moves"], tabs["swapped"]} {
		cut.expectClose(1008)
	}
	for _, name := range []string{"leaves", "moves"} {
		contains(t, o.post("/v1/responses", bearer(tokens[name]), "{}")[:3], "401")
	}
	eventually(t, "the new group", func() bool {
		tabs["stays"].send(req("q", authz.WhoAmI))
		return strings.Contains(tabs["stays"].text(), `"budget":9000`)
	})
	o.SetPolicy(boundPolicy(perUser + `, sign_in: [group:staff], users: [{match: STAYS@other.example, blocked: true}]`))
	tabs["stays"].expectClose(1008)
}

func TestSigningOut(t *testing.T) {
	t.Parallel()
	o := newOffice(t, newProvider(t), time.Hour)
	o.set("al", "al@example.com")
	o.set("bo", "bo@example.com")
	al, phone := o.signIn("al"), o.signIn("al")
	tab, other, cookie, token := al.tab(), phone.tab(), al.cookie(), al.apiToken()
	_, text := al.visit("GET /methodgate/logout", navigation)
	contains(t, text, "Sign out?")
	tab.ask(authz.WhoAmI, "al@example.com")
	location, _ := al.visit("POST /methodgate/logout", ownPage)
	_, text = al.visit("GET "+strings.TrimPrefix(location, public), navigation)
	contains(t, al.status(), `"ending":"signed_out"`)
	contains(t, text, "You are signed out")
	tab.expectClose(1008)
	other.ask(authz.WhoAmI, "al@example.com")
	contains(t, o.offerAs(ownPage+cookie, controlUI).text(), "not signed in")
	contains(t, o.offer(`"token":"`+token+`"`).text(), "mismatch")
	address, _ := al.visit("GET /methodgate/login", "")
	contains(t, address, "prompt=login")
	contains(t, newOffice(t, o.provider, time.Nanosecond).offerAs(ownPage+cookie, controlUI).text(), "not signed in")

	phone.visit(phone.begin("bo", "/"), "") // somebody else, in that browser
	other.expectClose(1008)
}

func TestWhileTheProviderIsDown(t *testing.T) {
	t.Parallel()
	o := newOffice(t, newProvider(t), 50*time.Millisecond)
	o.set("al", "al@example.com")
	al := o.signIn("al")
	tab := al.tab()
	o.change(func() { o.down = true })
	eventually(t, "the condition", func() bool { return o.Health().Holds(health.ProviderDown) })
	tab.ask(authz.WhoAmI, "al@example.com")

	al.office = o.restart()
	al.tab()
	al.join("keyed")
	_, text := al.office.visitor().visit("GET /methodgate/login", "")
	contains(t, text, "503!", "does not answer")
}

func TestAProviderWithNoRefreshToken(t *testing.T) {
	t.Parallel()
	o := newOffice(t, newProvider(t), time.Hour)
	o.set("al", "al@example.com")
	o.change(func() { o.noReturn = true })
	al := o.visitor()
	address, _ := al.visit(al.begin("al", "/"), "")
	contains(t, address, "prompt=consent")
	al.visit("GET "+o.authorize(address, "al"), "")
	al.tab().ask(authz.WhoAmI, "al@example.com")
	contains(t, o.log.String(), "no refresh token")
}

func TestPlainHTTPIsOnlyForLoopback(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		public, issuer string
		ok             bool
	}{{"http://127.0.0.1:1", "http://localhost:2", true}, {"http://claw.example", "https://id.example", false}, {public, "http://id.example", false}} {
		signIn := &proxy.SignIn{PublicURL: c.public, Issuer: c.issuer, ClientID: "c", ClientSecret: func() string { return "s" }}
		p, err := proxy.New(proxy.Config{UpstreamToken: gatewayToken, SignIn: signIn})
		if (err == nil) != c.ok {
			t.Errorf("%v: got %v", c, err)
		}
		if err == nil {
			p.Shutdown(t.Context())
		}
	}
	if r := keyRig(t, "k", reads); !strings.HasPrefix(r.fetch("GET /methodgate/login", "", ""), fmt.Sprint(http.StatusForbidden)) {
		t.Error("a sidecar with no sign-in has its pages")
	}
}

func TestNothingIsSignedWithAShortSecret(t *testing.T) {
	t.Parallel()
	o := newOffice(t, newProvider(t), time.Hour)
	o.SetUpstreamToken("hunter2")
	location, page := o.visitor().visit("GET /methodgate/login", navigation)
	if location != "" {
		t.Errorf("a stranger gets a sealed state: %s", location)
	}
	contains(t, page, "503", "longer token")
	contains(t, o.post("/methodgate/v1/tokens", bearer("k"), `{"user":"al"}`), "403", "20 characters or more")
	contains(t, o.log.String(), "openssl rand")
	lacks(t, o.log.String(), "hunter2")
}
