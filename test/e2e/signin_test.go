//go:build e2e

package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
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

// A balancer sends each request to the next replica.
type balancer struct {
	replicas atomic.Pointer[[]*launch.Sidecar]
	turn     atomic.Int64
}

func (b *balancer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	replicas := *b.replicas.Load()
	next := replicas[int(b.turn.Add(1))%len(replicas)]
	httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: next.Addr}).ServeHTTP(w, r)
}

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
	f.key(t, "add staff --scopes write --agent helper --sign-in group:staff,*@example.com --user-budget $2/day")
	policy := f.policyPath()
	writeFile(t, policy, readFile(policy)+"    users: [{match: group:research, budget: $20/day}]\n")
	link := f.key(t, "add guest --scopes write --agent helper --sessions private")
	f.patch(t)
	var all []*launch.Sidecar
	secondState := "METHODGATE_STATE_DIR=" + t.TempDir()
	start := func() {
		replicas := []*launch.Sidecar{g.sidecar(t, f.env...), g.sidecar(t, append(f.env, secondState)...)}
		all = append(all, replicas...)
		front.replicas.Store(&replicas)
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
	dee.quit()

	ben.command("tab", public+"/methodgate/account")
	ben.command("clickText", "Get a token")
	ben.shows("Your token")
	ben.command("width", "360")
	contains(t, ben.look("account"), "ben@partner.example", "of $2 today")
	bensToken := ben.result("eval", `document.querySelector("textarea").value`)
	ben.command("back", "yes")

	// Both replicas restart. Ann has a new address and a new group meanwhile, and keeps her conversation.
	people["ann"] = account{"Ann <Lee>", "ann.lee@example.com", append(staff, "research")}
	save()
	all[0].Stop()
	all[1].Stop()
	start()
	for _, browser := range []*page{ann, ben} {
		browser.command("reload", "yes")
	}
	ann.shows("heard-ann")
	ann.chat("word-again", "heard-again")
	ben.shows("heard-ben")
	ann.command("tab", public+"/methodgate/account")
	ann.shows("of $20 today")
	// Only the replica that took a user's run knows their name.
	annsRow := regexp.MustCompile(`\$20/day.*"ann.lee@example.com"`)
	eventually(t, "Ann's new budget", func() bool {
		shown := f.shell(t, "methodgate usage; "+secondState+" methodgate usage")
		return annsRow.MatchString(shown) && strings.Contains(shown, "ben@partner.example")
	})

	terminal := connect(t, "ws://"+addr, withToken(bensToken))
	contains(t, allowed(t, terminal, "chat.history", `{"sessionKey":"main"}`), "bensecret")
	contains(t, allowed(t, terminal, authz.WhoAmI), "ben@partner.example")
	delete(people, "ben")
	save()
	if code := terminal.Closed(soon(t)); code != websocket.StatusPolicyViolation {
		t.Errorf("a leaver's connection closed with %d", code)
	}
	signedOut := func(h happening) bool { return strings.Contains(h.Received.Error.Message, "you are not signed in") }
	ben.await("the leaver's tab to be cut off", signedOut)
	if text := ben.look("leaver"); strings.Contains(text, "bensecret") {
		t.Errorf("the leaver's tab shows\n%s", text)
	}
	contains(t, dial(t, "ws://"+addr, withToken(bensToken)).Hello.Error.Message, "mismatch")

	// Ann signs out, and Cy signs in at her browser.
	ann.command("clickText", "Sign out")
	ann.shows("You are signed out")
	ann.await("her other tab to be signed out", signedOut)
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

	if strings.Contains(ben.Stdout.String(), "annsecret") || strings.Contains(ann.Stdout.String(), "bensecret") {
		t.Error("something of one has reached the other")
	}
	for _, s := range all {
		if secret := regexp.MustCompile(`eyJ\S{20}|client-secret`).FindString(s.Stdout.String() + s.Stderr.String()); secret != "" {
			t.Errorf("a log has %s", secret)
		}
	}
}
