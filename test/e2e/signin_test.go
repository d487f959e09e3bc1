//go:build e2e

package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/coder/websocket"

	"methodgate/authz"
	"methodgate/internal/testrig/launch"
)

type account struct {
	Name   string   `json:"name"`
	Email  string   `json:"email"`
	Groups []string `json:"groups"`
}

// A balancer sends every request to one replica, which can change.
type balancer struct {
	replica atomic.Pointer[launch.Sidecar]
}

func (b *balancer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: b.replica.Load().Addr}).ServeHTTP(w, r)
}

// TestSigningIn has a provider that rotates refresh tokens, and ends the whole grant if one is used twice.
func TestSigningIn(t *testing.T) {
	front := &balancer{}
	server := httptest.NewUnstartedServer(front)
	t.Cleanup(server.Close)
	addr := server.Listener.Addr().String()
	public := "http://" + addr

	staff := []string{"staff"}
	for i := range 200 {
		staff = append(staff, fmt.Sprintf("%036d", i))
	}
	people := map[string]account{
		"ann": {"Ann <Lee>", "Ann@example.com", staff}, "ben": {"Ben", "ben@partner.example", []string{"staff"}},
		"cy": {"Cy", "cy@example.com", []string{}}, "dee": {"Dee", "dee@other.example", []string{"sales"}},
	}
	file, port := t.TempDir()+"/people.json", fmt.Sprint(freePort(t))
	save := func() {
		writeFile(t, file+".new", string(must(json.Marshal(people))))
		check(t, os.Rename(file+".new", file))
	}
	save()
	provider := must(launch.Run(exec.CommandContext(context.WithoutCancel(t.Context()), installed("node/bin/node"), "provider.mjs",
		installed("provider"), port, public+"/methodgate/callback", file)))
	t.Cleanup(func() { provider.Stop() })
	logs(t, &provider.Stdout, "listening")

	g := pricedGateway(t, "cheap")
	f := g.keyFile(t)
	f.env = append(f.env, "METHODGATE_PUBLIC_URL="+public, "METHODGATE_OIDC_ISSUER=http://127.0.0.1:"+port,
		"METHODGATE_OIDC_CLIENT_ID=methodgate", "METHODGATE_OIDC_CLIENT_SECRET=client-secret", "METHODGATE_OIDC_RECHECK=3s", "METHODGATE_AUDIT=all")
	f.key(t, "add staff --scopes write --agent helper --openai --sign-in group:staff,*@example.com --user-budget $2/day")
	policy := f.policyPath()
	writeFile(t, policy, readFile(policy)+"    users: [{match: group:research, budget: $20/day}]\n")
	link := f.key(t, "add guest --scopes write --agent helper --sessions private")
	f.patch(t)
	var all []*launch.Sidecar
	start := func() {
		all = append(all, g.sidecar(t, f.env...))
		front.replica.Store(all[len(all)-1])
	}
	restart := func() {
		front.replica.Load().Stop()
		start()
	}
	start()
	server.Start()
	g.expectDoctor(t, 0, f.env, public+"/methodgate/callback", "ok      public address")
	g.expectDoctor(t, 1, append(f.env, "METHODGATE_OIDC_CLIENT_SECRET=wrong"), "does not accept")

	enter := func(name, path string) *page {
		browser := openPage(t, addr, public+path)
		browser.command("login", name)
		return browser
	}
	ann, ben := enter("ann", "/"), enter("ben", "/")
	ann.chat("annsecret word-ann", "heard-ann")
	ben.chat("bensecret word-ben", "heard-ben")
	contains(t, ann.look("signed-in"), "Ann <Lee>")
	cy := enter("cy", "/usage")
	cy.shows("of $2 today")
	contains(t, cy.result("eval", "location.pathname"), "/usage")
	dee := enter("dee", "/")
	dee.shows("You have no access here")
	contains(t, dee.look("nobody"), "dee@other.example", "sales")
	dee.command("goto", "about:blank")
	dee.command("goto", public+"/#token="+link)
	dee.chat("word-link", "heard-link")
	dee.command("tab", public+"/chat")
	dee.command("clickText", "Account")
	dee.shows("Forget this browser")
	dee.command("width", "360")
	contains(t, dee.look("key-account"), "guest")
	dee.command("clickText", "Forget this browser")
	dee.shows("This browser is not signed in")
	dee.command("back", "yes")
	dee.shows("This browser is not signed in")
	lacks(t, dee.result("eval", "JSON.stringify([localStorage, sessionStorage])"), "mg_")
	dee.quit()

	ben.command("tab", public+"/")
	ben.command("clickText", "Account")
	ben.command("clickText", "Get a token")
	ben.shows("Your token")
	ben.command("width", "360")
	contains(t, ben.look("account"), "ben@partner.example", "of $2 today")
	bensToken := ben.result("eval", `document.querySelector("textarea").value`)
	ben.command("scheme", "dark")
	ben.command("clickText", "Copy")
	ben.shows("Copied")
	ben.look("account-dark")
	ben.command("back", "yes")

	// The sidecar restarts. Ann has a new address and a new group meanwhile, and keeps her conversation.
	people["ann"] = account{"Ann <Lee>", "ann.lee@example.com", append(staff, "research")}
	save()
	restart()
	for _, browser := range []*page{ann, ben} {
		browser.command("reload", "yes")
	}
	ann.shows("heard-ann")
	ann.chat("word-again", "heard-again")
	ben.shows("heard-ben")
	ann.command("tab", public+"/methodgate/account")
	ann.shows("of $20 today")
	annsRow := regexp.MustCompile(`"ann.lee@example.com".*\$20/day`)
	eventually(t, "Ann's new budget", func() bool {
		shown := f.shell(t, "methodgate usage")
		return annsRow.MatchString(shown) && strings.Contains(shown, "ben@partner.example")
	})

	terminal := connect(t, "ws://"+addr, withToken(bensToken))
	contains(t, allowed(t, terminal, "chat.history", `{"sessionKey":"main"}`), "bensecret")
	contains(t, allowed(t, terminal, authz.WhoAmI), "ben@partner.example")
	const completion = `{"model":"openclaw","messages":[{"role":"user","content":"word-api"}]}`
	contains(t, expect(t, http.StatusOK, http.MethodPost, public+"/v1/chat/completions", bensToken, completion), "heard-api")
	delete(people, "ben")
	save()
	if code := terminal.Closed(soon(t)); code != websocket.StatusPolicyViolation {
		t.Errorf("a leaver's connection closed with %d", code)
	}
	ben.shows("Your sign-in has ended")
	ben.command("width", "360")
	if text := ben.look("leaver"); strings.Contains(text, "bensecret") {
		t.Errorf("the leaver's tab shows\n%s", text)
	}
	contains(t, dial(t, "ws://"+addr, withToken(bensToken)).Hello.Error.Message, "mismatch")

	// Ann signs out, and Cy signs in at her browser.
	ann.command("clickText", "Get a token")
	ann.shows("Your token")
	annsToken := ann.result("eval", `document.querySelector("textarea").value`)
	ann.command("clickText", "Sign out")
	ann.shows("You are signed out")
	ann.command("back", "yes")
	ann.shows("You are signed out")
	restart()
	contains(t, dial(t, "ws://"+addr, withToken(annsToken)).Hello.Error.Message, "mismatch")
	ann.command("tab", public+"/methodgate/ended?why=signed_out")
	ann.command("clickText", "Sign in")
	ann.command("login", "cy")
	ann.shows("Cy")
	ann.command("say", "word-cy")
	ann.shows("heard-cy")
	if text := ann.look("next-person"); strings.Contains(text, "annsecret") {
		t.Errorf("Cy sees\n%s", text)
	}

	provider.Stop()
	cy.command("goto", public+"/")
	cy.shows("heard-cy")
	ben.command("goto", public+"/methodgate/login")
	ben.shows("Signing in is not possible now")

	f.methodgate(t, "user block staff cy@example.com")
	cy.shows("has blocked your account")
	cy.command("width", "360")
	cy.command("scheme", "dark")
	lacks(t, cy.look("blocked"), "heard-cy")

	if strings.Contains(ben.Stdout.String(), "annsecret") || strings.Contains(ann.Stdout.String(), "bensecret") {
		t.Error("something of one has reached the other")
	}
	for _, s := range all {
		if secret := regexp.MustCompile(`eyJ\S{20}|client-secret`).FindString(s.Stdout.String() + s.Stderr.String()); secret != "" {
			t.Errorf("a log has %s", secret)
		}
	}
}

// TestSigningInAtZitadel plays a browser at the example provider of Zitadel's library, which rotates refresh tokens too.
func TestSigningInAtZitadel(t *testing.T) {
	front := &balancer{}
	server := httptest.NewUnstartedServer(front)
	t.Cleanup(server.Close)
	public, port := "http://"+server.Listener.Addr().String(), fmt.Sprint(freePort(t))
	provider := must(launch.Run(exec.CommandContext(context.WithoutCancel(t.Context()), installed("zitadel"), port, public+"/methodgate/callback")))
	t.Cleanup(func() { provider.Stop() })
	logs(t, &provider.Stdout, "listening")

	g := pricedGateway(t, "cheap")
	f := g.keyFile(t)
	f.env = append(f.env, "METHODGATE_PUBLIC_URL="+public, "METHODGATE_OIDC_ISSUER=http://127.0.0.1:"+port+"/",
		"METHODGATE_OIDC_CLIENT_ID=web", "METHODGATE_OIDC_CLIENT_SECRET=secret", "METHODGATE_OIDC_RECHECK=1ms")
	f.key(t, "add staff --scopes write --agent helper --sign-in *@zitadel.ch")
	f.patch(t)
	front.replica.Store(g.sidecar(t, f.env...))
	server.Start()
	g.expectDoctor(t, 0, f.env, "the provider knows this client")

	browser := &http.Client{Jar: must(cookiejar.New(nil))}
	open := func(verb, address string, form url.Values) (*url.URL, string) {
		request := must(http.NewRequestWithContext(soon(t), verb, address, strings.NewReader(form.Encode())))
		request.Header = headerOf("Origin: "+public, "Content-Type: application/x-www-form-urlencoded")
		resp, err := browser.Do(request)
		check(t, err)
		defer resp.Body.Close()
		return resp.Request.URL, string(must(io.ReadAll(resp.Body)))
	}
	form, _ := open(http.MethodGet, public+"/methodgate/login?next=/methodgate/account", nil)
	login := url.Values{"id": {form.Query().Get("authRequestID")}, "username": {"test-user2"}, "password": {"verysecure"}}
	open(http.MethodPost, "http://127.0.0.1:"+port+"/login/username", login)
	_, account := open(http.MethodPost, public+"/methodgate/account", nil)
	token := regexp.MustCompile(`mg_s\.[^<]+`).FindString(account)
	for range 2 { // each connect has the provider asked again
		contains(t, allowed(t, connect(t, "ws"+public[len("http"):], withToken(token)), authz.WhoAmI), "test-user2@zitadel.ch")
		lacks(t, front.replica.Load().Stderr.String(), "provider")
		front.replica.Load().Stop()
		front.replica.Store(g.sidecar(t, f.env...))
	}
	_, page := open(http.MethodPost, public+"/methodgate/logout", nil)
	contains(t, page, "You are signed out")

	// Another replica learns of it from the provider.
	front.replica.Store(g.sidecar(t, append(f.env, "METHODGATE_STATE_DIR="+t.TempDir())...))
	contains(t, dial(t, "ws"+public[len("http"):], withToken(token)).Hello.Error.Message, "mismatch")
	logs(t, &front.replica.Load().Stderr, "the provider has ended a sign-in")
}
