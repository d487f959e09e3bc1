package proxy_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"methodgate/proxy"
)

func (r *rig) post(path, header, body string) string {
	r.t.Helper()
	return r.fetch("POST "+path, header+"\nContent-Length: "+fmt.Sprint(len(body)), body)
}

// openAIRig has the bound key k, which has signed in once.
func openAIRig(t *testing.T, more string, hooks ...hook) (r *rig, c, g *wire) {
	r = newRig(t, keyConfig("k", reads), hooks...)
	r.SetPolicy(boundPolicy(shop + ", openai: true" + more))
	c, g, _, _ = r.login("k")
	return r, c, g
}

func TestNoWayIntoAWidenedSession(t *testing.T) {
	t.Parallel()
	r, c, g := openAIRig(t, "")
	const full = `{"permissionMode":"full"}`
	for _, key := range []string{"wide", "main", "openai-user:al", "openresponses-user:al"} {
		r.describe("agent:shop:"+key, full)
	}
	for _, request := range []string{
		`agent {"sessionKey":"wide","idempotencyKey":"1"}`, `agent {"idempotencyKey":"1"}`,
		`chat.send {"sessionKey":"agent:shop:wide","idempotencyKey":"1"}`,
		`sessions.send {"key":"wide"}`, `sessions.steer {"key":"wide"}`,
		`sessions.create {"key":"wide"}`, `sessions.create {"parentSessionKey":"wide"}`, `sessions.fork {"sessionKey":"wide"}`,
		`sessions.files.get {"sessionKey":"wide"}`, `sessions.files.list {"sessionKey":"wide"}`,
		`artifacts.get {"sessionKey":"wide"}`, `artifacts.list {"sessionKey":"wide"}`, `artifacts.download {"sessionKey":"wide"}`,
	} {
		method, params, _ := strings.Cut(request, " ")
		c.send(call("q", method, params))
		contains(t, c.text(), "FORBIDDEN", "permissionMode")
	}
	for _, path := range []string{"/v1/chat/completions", "/v1/responses"} {
		contains(t, r.post(path, bearer("k")+"\nX-OpenClaw-Session-Key: wide", `{}`), "403", "permissionMode")
		contains(t, r.post(path, bearer("k"), `{"user":" al "}`), "403", "permissionMode")
	}
	r.saw("request deny widened_session chat.send", "http deny widened_session POST")

	for _, description := range []string{"fail", `"no row"`} {
		r.describe("agent:shop:wide", description)
		c.send(call("q", "sessions.send", `{"key":"wide"}`))
		contains(t, c.text(), "UNAVAILABLE", "cannot say")
		contains(t, r.post("/v1/responses", bearer("k")+"\nX-OpenClaw-Session-Key: wide", `{}`), "503")
	}

	r.describe("agent:shop:wide", `{"spawnedCwd":"/w/shop/docs"}`)
	c.send(call("q", "sessions.send", `{"key":"wide"}`))
	contains(t, g.text(), `"id":"1"`, "sessions.send")
	if len(r.web) > 0 {
		t.Error("a refused request reached the gateway")
	}
}

func TestAResponseKeepsItsSession(t *testing.T) {
	t.Parallel()
	sessions := make(chan string, 3)
	r, _, _ := openAIRig(t, "", answering(func(w http.ResponseWriter, req *http.Request) {
		var body struct {
			Previous *string `json:"previous_response_id"`
		}
		if err := json.NewDecoder(req.Body).Decode(&body); err != nil || *body.Previous != "" {
			t.Errorf("the gateway got %v, %v", body, err)
		}
		sessions <- req.Header.Get("X-OpenClaw-Session-Key")
		fmt.Fprint(w, `{"id":"resp_00000000-0000-0000-0000-000000000000"}`)
	}))
	id := regexp.MustCompile(`resp_[^"]+`).FindString(r.post("/v1/responses", bearer("k"), `{}`))
	next := `{"previous_response_id":"` + id + `"}`
	r.post("/v1/responses", bearer("k"), next)
	first := <-sessions
	if second := <-sessions; first != second || !strings.HasPrefix(first, "agent:shop:openresponses:") {
		t.Errorf("the chain ran in %s, and then in %s", first, second)
	}
	r.describe(first, `{"permissionMode":"full"}`)
	contains(t, r.post("/v1/responses", bearer("k"), next), "403")
}

func TestWhatOpenAIClientsMeet(t *testing.T) {
	t.Parallel()
	r, _, _ := openAIRig(t, ", rate: 3/h")
	contains(t, r.post("/chat/completions", bearer("k"), `{}`), "404", "POST /v1/chat/completions")
	contains(t, r.post("/v1/responses", "", `{}`), "401", "Www-Authenticate", "Authorization: Bearer")
	contains(t, r.post("/v1/responses", bearer("k")+"\nX-OpenClaw-Session-Key: agent:shop2:x", `{}`), "403", "this key's agent")

	r.post("/v1/chat/completions", "X-Api-Key: k\nX-OpenClaw-Session-Key: kitchen", `{}`)
	got := r.got()
	contains(t, fmt.Sprint(got.Header, string(must(io.ReadAll(got.Body)))), "[agent:shop:kitchen]", `{"model":"openclaw/shop"}`)
	lacks(t, fmt.Sprint(got.Header), "Api-Key")

	c, resp := r.http("POST /v1/chat/completions", bearer("k")+"\nExpect: 100-continue\nContent-Length: 2", "")
	resp.Body.Close()
	c.raw([]byte("{}"))
	final, err := http.ReadResponse(c.in, nil)
	if err != nil {
		t.Fatal(err)
	}
	final.Body.Close()
	if resp.StatusCode != http.StatusContinue || final.StatusCode != http.StatusOK || r.got().Header["Expect"] != nil {
		t.Errorf("got %s, and then %s", resp.Status, final.Status)
	}

	r.post("/v1/responses", bearer("k"), `{}`) // the last within the rate, which the 403 did not touch
	contains(t, r.post("/v1/responses", bearer("k"), `{}`), "429", "Retry-After:[60]")

	// As Python does, it sends all of a large body before it reads.
	c = r.connect()
	const size = 8 << 20
	_ = c.SetDeadline(time.Now().Add(tooLong))
	must(fmt.Fprintf(c, "POST /v1/responses HTTP/1.1\r\nHost: x\r\n%s\r\nContent-Length: %d\r\n\r\n%s", bearer("mg_wrong"), size, make([]byte, size)))
	contains(t, must(c.in.ReadString('\n')), "401")
}

func TestABoundKeyHasItsRateOnTheSocket(t *testing.T) {
	t.Parallel()
	_, c, g := openAIRig(t, ", rate: 1/h")
	c.send(req("1", "health"))
	g.text()
	c.ask("health", "rate limit")
	g.send(result("1", `{"ok":true,"ts":1,"agents":[{"agentId":"private"}]}`))
	c.expect(result("1", `{"ok":true,"ts":1}`))
}

func TestAStreamEndsWhenItsKeyExpires(t *testing.T) {
	t.Parallel()
	r := newRig(t, keyConfig("k", writes+", openai: true"), answering(func(_ http.ResponseWriter, req *http.Request) { <-req.Context().Done() }))
	r.login("k")
	r.SetPolicy(keys("k", writes+", openai: true, expires: "+time.Now().Add(500*time.Millisecond).Format(time.RFC3339Nano)))
	contains(t, r.post("/v1/responses", bearer("k"), ""), "401", "expired")
}

func TestADeadKeyIsNotForwarded(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{UpstreamToken: gatewayToken, Policy: keys("k", reads), HTTPAllow: opened("POST /v1/*", "POST /hooks/*")})
	for _, path := range []string{"/v1/chat/completions", "/hooks/wake"} {
		contains(t, r.post(path, bearer("mg_revoked"), ""), "401")
	}
	if len(r.web) > 0 {
		t.Error("it reached the gateway")
	}
}
