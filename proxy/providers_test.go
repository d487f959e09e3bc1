package proxy_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"methodgate/authz"
	"methodgate/internal/report/health"
	"methodgate/proxy"
)

// restart returns the sidecar that follows this one, with its state.
func (o office) restart() office {
	o.t.Helper()
	o.Shutdown(o.t.Context())
	return openOffice(o.t, o.provider, o.config)
}

func (v *visitor) status() string {
	_, text := v.visit("POST /methodgate/status", ownPage)
	return text
}

// awaitChecks returns once the provider has been asked some more times.
func (o office) awaitChecks(more int) {
	o.t.Helper()
	count := func() (n int) {
		o.change(func() { n = o.checks })
		return n
	}
	want := count() + more
	eventually(o.t, "the checks", func() bool { return count() >= want })
}

// awaitRevocation returns once the provider has no refresh token left.
func (o office) awaitRevocation() {
	o.t.Helper()
	eventually(o.t, "the revocation", func() (revoked bool) {
		o.change(func() { revoked = len(o.refresh) == 0 })
		return revoked
	})
}

func TestTheLifeOfASignInAtEachProvider(t *testing.T) {
	t.Parallel()
	var all sync.WaitGroup // they mostly wait, so all run at once
	defer all.Wait()
	invalidRequest := func(status int) failure { return failure{status, "invalid_request"} }
	for name, habit := range map[string]habits{
		"Dex":       {rotates: true, oneToken: true, noRevocation: true, dead: invalidRequest(400), removed: invalidRequest(500)},
		"Zitadel":   {rotates: true, dead: invalidRequest(400), removed: invalidRequest(400), extra: jwt.MapClaims{"aud": []string{"other", "client"}, "azp": "client"}},
		"Okta":      {rotates: true, onlyInInfo: "email_verified"},
		"Entra":     {noRevocation: true, onlyInToken: "groups email_verified", extra: jwt.MapClaims{"email_verified": nil, "xms_edov": true}, padding: 1200},
		"Google":    {google: true, needsConsent: true, noGroups: true, extra: jwt.MapClaims{"hd": "example.com"}},
		"Keycloak":  {offline: "not_allowed", padding: 700},
		"Authelia":  {rotates: true, onlyInInfo: "groups", offline: "invalid_scope", forgetsToLook: true},
		"Authentik": {slash: true, unverified: true},
		"Pocket ID": {rotates: true, noRevocation: true, unverified: true},
		"Auth0":     {rotates: true, slash: true, dead: failure{403, "invalid_grant"}},
		"Cognito":   {groupsClaim: "cognito:groups", onlyInToken: "cognito:groups", padding: 1700},

		"no ID token at a refresh": {rotates: true, noIDToken: true, onlyInToken: "groups email_verified"},
		"a huge refresh token":     {rotates: true, padding: 9000},
	} {
		life := func(t *testing.T) {
			o := newOffice(t, newProviderWith(t, habit), 200*time.Millisecond)
			o.set("al", "al@example.com", "staff", "lab")
			o.set("bo", "bo@example.com", "staff")
			limit, known := `"budget":9000`, "al@example.com"
			if habit.noGroups {
				limit = `"budget":5000`
			}
			if habit.unverified {
				known = `"user":"sub:`
			}
			al, bo := o.signIn("al"), o.signIn("bo")
			token, bosToken := al.apiToken(), bo.apiToken()
			tab := al.tab()
			o.awaitChecks(2)
			tab.ask(authz.WhoAmI, known, limit)

			o = o.restart()
			al.office, bo.office = o, o
			tab = al.tab()
			terminal, _, _, _ := o.login(token)
			o.awaitChecks(2)
			terminal.ask(authz.WhoAmI, known, limit)

			// A second sign-in at that browser is the same one, and a sign-out ends all of it.
			delete(al.cookies, "__Host-methodgate_browser") // as after half an hour
			al.enter("al")
			second, copied := al.tab(), al.cookie()
			phone := al
			if !habit.oneToken {
				phone = o.signIn("al")
			}
			al.visit("POST /methodgate/logout", ownPage)
			for _, cut := range []*wire{tab, second, terminal} {
				cut.expectClose(1008)
			}
			o = o.restart()
			phone.office, bo.office = o, o
			contains(t, o.offerAs(ownPage+copied, controlUI).text(), "not signed in")
			contains(t, o.offer(`"token":"`+token+`"`).text(), "mismatch")
			if phone != al {
				other := phone.tab()
				o.awaitChecks(2)
				other.ask(authz.WhoAmI, known)
			}

			tab = bo.tab()
			o.change(func() { o.people["bo"] = nil })
			tab.expectClose(1008)
			contains(t, bo.status(), `"ending":"gone"`)
			o.set("bo", "bo@example.com", "staff")
			contains(t, bo.enter("bo"), public+"/") // which brings no token back to life
			contains(t, o.offer(`"token":"`+bosToken+`"`).text(), "mismatch")
			lacks(t, o.log.String(), "provider_down")
		}
		all.Go(func() { t.Run(name, life) })
	}
}

func TestOnlyAnOutageKeepsASignIn(t *testing.T) {
	t.Parallel()
	for answer, lasts := range map[failure]bool{
		{500, ""}: true, {500, "server_error"}: true, {503, "invalid_request"}: true, {429, ""}: true, {408, ""}: true,
		{400, "temporarily_unavailable"}: true, {401, "invalid_client"}: true,
		{500, "invalid_request"}: false, {400, "invalid_request"}: false, {403, ""}: false, {400, "something_new"}: false,
	} {
		t.Run(fmt.Sprint(answer), func(t *testing.T) {
			t.Parallel()
			o := newOffice(t, newProviderWith(t, habits{removed: answer}), 50*time.Millisecond)
			o.set("al", "al@example.com")
			tab := o.signIn("al").tab()
			o.change(func() { o.people["al"] = nil })
			if !lasts {
				tab.expectClose(1008)
				return
			}
			eventually(t, "the condition", func() bool { return o.Health().Holds(health.ProviderDown) })
			tab.ask(authz.WhoAmI, "al@example.com")
		})
	}
}

func TestAnUnknownClaimGetsNobodyPastARule(t *testing.T) {
	t.Parallel()
	o := newOffice(t, newProvider(t), 100*time.Millisecond)
	o.join("first") // which confirms the gateway's token
	const rules = `, sign_in: ["*"], user_budget: 5k/day, users: [{match: group:interns, budget: 1k/day}, {match: gone@example.com, blocked: true}]`
	o.SetPolicy(boundPolicy(perUser + rules))
	overage := jwt.MapClaims{"email": "a@example.com", "email_verified": true, "_claim_names": map[string]string{"groups": "src1"}}
	overage["_claim_sources"] = map[string]any{"src1": map[string]string{"endpoint": "https://graph.example/groups"}}
	for name, c := range map[string]struct {
		claims jwt.MapClaims
		want   string
	}{
		"too many groups": {overage, "goes by groups"},
		"no groups claim": {jwt.MapClaims{"email": "a@example.com", "email_verified": true}, "goes by groups"},
		"no address":      {jwt.MapClaims{"email": "gone@example.com", "groups": []string{}}, "goes by address"},
	} {
		token := o.provider.token(name, c.claims)
		contains(t, o.post("/v1/responses", bearer(token), "{}"), "403 ", c.want)
		contains(t, o.offer(`"token":"`+token+`"`).text(), c.want)
	}

	o.change(func() { o.people["many"] = overage })
	contains(t, o.visitor().enter("many"), "403!", "has not named all")
	contains(t, o.log.String(), "match=group:interns")

	// A later ID token that leaves the groups out lifts no budget. A new sign-in then finds out.
	o.set("al", "al@example.com", "interns")
	al := o.signIn("al")
	tab := al.tab()
	o.change(func() { delete(o.people["al"], "groups") })
	tab.expectClose(1008)
	contains(t, al.status(), "unsettled")
	al.enter("al")
	al.tab().ask(authz.WhoAmI, `"budget":5000`)
}

func TestAnotherApplicationsTokenIsRefused(t *testing.T) {
	t.Parallel()
	o := newOffice(t, newProvider(t), time.Hour)
	o.join("first")
	o.set("al", "al@example.com")
	both := []string{"client", "other"}
	for i, claims := range []jwt.MapClaims{{"aud": both, "azp": "other"}, {"aud": both, "client_id": "other"}, {"aud": both}, {"azp": "other"}} {
		contains(t, o.post("/v1/responses", fmt.Sprint(bearer(o.provider.token("al", claims)), "\nX-Forwarded-For: 203.0.113.", i), "{}")[:3], "401")
	}
}

func TestGoogleVouchesOnlyForItsOwnAddresses(t *testing.T) {
	t.Parallel()
	o := newOffice(t, newProviderWith(t, habits{google: true}), time.Hour)
	o.set("al", "al@example.com")
	contains(t, o.visitor().enter("al"), "403!", "does not confirm an e-mail address")
}

func TestKeysThatCannotBeFetched(t *testing.T) {
	t.Parallel()
	o := newOffice(t, newProvider(t), time.Hour)
	o.join("first")
	o.set("al", "al@example.com")
	o.change(func() { o.noKeys = true })
	token := o.provider.token("al", nil)
	contains(t, o.post("/v1/responses", bearer(token), "{}"), "503 ", "Retry-After")
	contains(t, o.offer(`"token":"`+token+`"`).text(), "UNAVAILABLE")
	if !o.Health().Holds(health.ProviderDown) || o.Stats().WrongCredentials != 0 {
		t.Errorf("got the conditions %v and %d wrong credentials", o.Health().Holding(), o.Stats().WrongCredentials)
	}
	contains(t, o.visitor().enter("al"), "503!")

	// A stranger's key ids have used up the fetches just now, and the provider has a new key.
	o.change(func() { o.noKeys = false })
	o.newKey()
	contains(t, o.post("/v1/responses", bearer(token), "{}")[:3], "401")
	o.newKey()
	o.signIn("al")
}

func TestNoRequestWaitsForAProviderThatHangs(t *testing.T) {
	t.Parallel()
	o := newOffice(t, newProvider(t), 50*time.Millisecond)
	o.set("al", "al@example.com")
	al := o.signIn("al")
	copied := al.cookie()
	hang := make(chan struct{})
	o.hang.Store(&hang)
	eventually(t, "a check that hangs", func() bool { return strings.Contains(al.status(), "person") && o.hanging.Load() > 0 })
	al.tab()
	al.visit("POST /methodgate/logout", ownPage)
	contains(t, o.offerAs(ownPage+copied, controlUI).text(), "not signed in")
	if o.Health().Holds(health.ProviderDown) {
		t.Error("the requests have waited until the check gave up")
	}
	close(hang)
	o.awaitRevocation()
}

func TestASignOutDuringAnOutageOutlastsARestart(t *testing.T) {
	t.Parallel()
	o := newOffice(t, newProvider(t), 50*time.Millisecond)
	o.set("al", "al@example.com")
	al := o.signIn("al")
	copied := al.cookie()
	o.change(func() { o.down = true })
	al.visit("POST /methodgate/logout", ownPage)
	o = o.restart()
	o.change(func() { o.down = false })
	contains(t, o.offerAs(ownPage+copied, controlUI).text(), "not signed in")
	o.awaitRevocation()
}

func TestAReplicaLetsNobodyInUnchecked(t *testing.T) {
	t.Parallel()
	o := newOffice(t, newProviderWith(t, habits{padding: 2800}), time.Nanosecond)
	o.set("al", "al@example.com", "lab")
	al := o.signIn("al")
	token := al.apiToken()

	al.office = newOffice(t, o.provider, time.Nanosecond)
	_, page := al.visit("GET /chat", navigation)
	contains(t, page, "Signing in") // its cookie has no room for the refresh token
	o.change(func() { o.down = true })
	contains(t, al.post("/v1/responses", bearer(token), "{}")[:3], "503")
	o.change(func() { o.down = false })
	eventually(t, "the check", func() bool { return strings.Contains(al.fetch("POST /methodgate/v1/tokens", bearer(token), ""), "403") })
	terminal, _, _, _ := al.login(token)
	terminal.ask(authz.WhoAmI, `"budget":9000`)
}

func TestEveryCallbackLeadsOn(t *testing.T) {
	t.Parallel()
	o := newOffice(t, newProvider(t), time.Hour)
	o.set("al", "al@example.com")

	// Three tabs begin with no cookie, and the browser keeps the last one's.
	al := o.visitor()
	var callbacks []string
	for i := range 3 {
		clear(al.cookies)
		callbacks = append(callbacks, al.begin("al", fmt.Sprint("/chat/", i)))
	}
	for i, callback := range append(callbacks, callbacks...) { // and each is reloaded
		contains(t, al.follow(callback, "al"), fmt.Sprint(public, "/chat/", i%3))
	}
	contains(t, o.visitor().follow(callbacks[1], "al"), public+"/chat/1")
	contains(t, o.visitor().follow("GET /methodgate/callback?code=old&state=unreadable", "al"), public+"/")
	o.change(func() {
		if o.reused {
			t.Error("a code was offered twice")
		}
	})

	// A browser that keeps no cookie is not sent round for ever.
	address, _ := o.visitor().visit(callbacks[0], "")
	_, text := o.visitor().visit("GET "+o.authorize(address, "al"), "")
	contains(t, text, "403!", "cookies", "next=%2Fchat%2F0")

	bo := o.visitor()
	_, text = bo.visit(bo.begin("bo", "/usage")+"&error=access_denied", "")
	contains(t, text, "was cancelled", "next=%2Fusage", "<header>claw.example")
}

func TestSigningInUnderABasePath(t *testing.T) {
	t.Parallel()
	for publicURL, callback := range map[string]string{public: "GET /methodgate/callback?", public + "/claw/": "GET /claw/methodgate/callback?"} {
		p := newProvider(t)
		config := officeConfig(t, p, time.Hour)
		config.BasePath, config.SignIn.PublicURL = "/claw", publicURL
		o := openOffice(t, p, config)
		o.set("al", "al@example.com")
		al := o.visitor()
		_, page := al.visit("GET /claw/chat", navigation)
		contains(t, page, public+"/claw/methodgate/login")
		address, _ := al.visit("GET /claw/methodgate/login", "")
		back := "GET " + o.authorize(address, "al")
		contains(t, back, callback)
		contains(t, al.follow(back, "al"), public+"/claw/")
		for _, path := range []string{"/claw/methodgate/account", "/claw/methodgate/logout", "/methodgate/account"} {
			_, page = al.visit("GET "+path, navigation)
			contains(t, page, `action="`+public+`/claw/methodgate/logout"`)
		}
		al.tab().ask("plugins.controlUi.list", `"/claw/__openclaw__/plugins/control-ui/methodgate/1/index.js"`)
		contains(t, o.fetch("GET /claw/__openclaw__/plugins/control-ui/methodgate/1/index.js", "", ""), "200 ", "text/javascript")
	}
}

func TestAScopeOfTheOwnersIsNamedAndNotDropped(t *testing.T) {
	t.Parallel()
	p := newProviderWith(t, habits{offline: "invalid_scope"})
	config := officeConfig(t, p, time.Hour)
	config.SignIn.Scopes = []string{"email", "offline_access"}
	o := openOffice(t, p, config)
	o.set("al", "al@example.com")
	contains(t, o.visitor().enter("al"), "403!", "refuses what this site asks for")
	contains(t, o.log.String(), "METHODGATE_OIDC_SCOPES", "offline_access")
}

func TestAScopeThatIsRefusedLeavesTheGroupsUnknown(t *testing.T) {
	t.Parallel()
	o := newOffice(t, newProviderWith(t, habits{refusesGroups: true, noGroups: true}), time.Hour)
	o.set("al", "al@example.com")
	o.signIn("al")
	contains(t, o.log.String(), "sign in without them", "scopes=[groups]")
	o.SetPolicy(boundPolicy(perUser + `, sign_in: ["*"], users: [{match: group:gone, blocked: true}]`))
	contains(t, o.visitor().enter("al"), "403!", "has not named all")
}

func TestTheAccountOfAKeysHolder(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, ", user_budget: 5k/day, users: [{match: eve, blocked: true}]")
	c.join("al")
	ask := func(page, secret string) string { return c.fetch("POST /methodgate/"+page, bearer(secret), "") }
	account := ask("account", c.token("al", time.Hour))
	contains(t, account, "200 ", "<bdi>al</bdi>", "of 5", "Forget this browser")
	lacks(t, account, "Get a token</button>", "mg_s.")
	contains(t, c.fetch("GET /methodgate", navigation, ""), fmt.Sprint(http.StatusSeeOther), "/methodgate/account")
	contains(t, ask("status", c.token("eve", time.Hour)), `"ending":"blocked"`)
	contains(t, ask("status", "mg_wrong"), `"ending":"revoked"`)
	contains(t, c.fetch("GET /methodgate/ended?why=blocked&next=//evil.example", navigation, ""), "has blocked", `href="/"`)
	brief := c.token("al", time.Second)
	eventually(t, "the token to expire", func() bool { return strings.Contains(ask("status", brief), `"ending":"expired"`) })

	c.SetPolicy(boundPolicy("scopes: [operator.write], shared_token: true"))
	contains(t, ask("status", gatewayToken), `"ending":"revoked"`) // as for a wrong guess
}
