package proxy_test

import (
	"fmt"
	"io"
	"net/http"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/admit/routes"
	"methodgate/proxy"
)

// TestBothWiresRefuseAlike sends the user al's turn in a session on each wire. Where two steps
// would refuse it, the earlier one must.
func TestBothWiresRefuseAlike(t *testing.T) {
	t.Parallel()
	spend := func(c *crowd) {
		c.emit("session.message", "al", `"message":`+reply("a", 5000))
		c.expectSpent(5000)
	}
	useRate := func(c *crowd) { contains(c.t, c.post("/v1/responses", bearer("k"), `{"user":"al"}`), "200") }
	widen := func(c *crowd) { c.describe("agent:shop:"+prefixOf("al")+":s", `{"permissionMode":"full"}`) }
	for _, row := range []struct {
		name, fields, session string
		before                []func(*crowd)
		reason, code, status  string
		words                 string
	}{
		{"the key's rules", ", deny: [chat.send]", "s", nil, "not_in_key", "FORBIDDEN", "403", "method is denied for this key"},
		{"another agent", "", "agent:main:s", nil, "outside_agent", "FORBIDDEN", "403", "must be a session of this key's agent"},
		{"another person", "", prefixOf("bo") + ":s", nil, "outside_agent", "FORBIDDEN", "403", "must be a session of this key's agent"},
		{"the user's budget", ", user_budget: 5k/day", "s", []func(*crowd){spend}, "budget_spent", "FORBIDDEN", "429", "your token budget"},
		{"the key's budget", ", budget: 5k/day", "s", []func(*crowd){spend}, "budget_spent", "FORBIDDEN", "429", "this key's token budget"},
		{"the user's rate", ", user_rate: 1/h", "s", []func(*crowd){useRate}, "rate_limited", "UNAVAILABLE", "429", "for this user"},
		{"the key's rate", ", rate: 1/h", "s", []func(*crowd){useRate}, "rate_limited", "UNAVAILABLE", "429", "for this key"},
		{"a rule's rate", ", user_rate: 9/s, users: [{match: 'a*', rate: 1/h}]", "s", []func(*crowd){useRate}, "rate_limited", "UNAVAILABLE", "429", "for this user"},
		{"a wide session", "", "s", []func(*crowd){widen}, "widened_session", "FORBIDDEN", "403", "wider than its agent"},
		{"a silent gateway", "", "s", []func(*crowd){func(c *crowd) { c.say("sessions.describe", "fail") }}, "gateway_unavailable", "UNAVAILABLE", "503", "cannot say now"},
		{"the agent before the rate", ", rate: 1/h", "agent:main:s", []func(*crowd){useRate}, "outside_agent", "FORBIDDEN", "403", "this key's agent"},
		{"the budget before the rate", ", rate: 1/h, user_budget: 5k/day", "s", []func(*crowd){useRate, spend}, "budget_spent", "FORBIDDEN", "429", "is spent"},
		{"the rate before the session", ", rate: 1/h", "s", []func(*crowd){useRate, widen}, "rate_limited", "UNAVAILABLE", "429", "rate limit"},
	} {
		t.Run(row.name, func(t *testing.T) {
			c := newCrowd(t, proxy.Config{}, row.fields)
			c.expectSpent(0)
			al, own := c.join("al")
			for _, step := range row.before {
				step(c)
			}
			forwarded := len(c.web)
			al.send(call("q", "chat.send", `{"sessionKey":"`+row.session+`","idempotencyKey":"r","message":"hi"}`))
			contains(t, al.text(), `"code":"`+row.code+`"`, row.words)
			answer := c.post("/v1/chat/completions", bearer("k")+"\nX-OpenClaw-Session-Key: "+row.session, `{"user":"al"}`)
			contains(t, answer[:3]+"!"+answer, row.status+"!", row.words)
			c.saw("request deny "+row.reason+" chat.send", "http deny "+row.reason+" POST")
			al.Close()
			if own.expectClose(1001); len(c.web) != forwarded {
				t.Error("it reached the gateway")
			}
		})
	}
}

func TestWrongKeysOnOneWireCountOnTheOther(t *testing.T) {
	t.Parallel()
	r := keyRig(t, "k", reads)
	for range 10 {
		contains(t, r.post("/v1/responses", bearer("mg_wrong")+"\nX-Forwarded-For: 203.0.113.5", "{}"), "401")
	}
	contains(t, r.post("/v1/responses", bearer("mg_wrong")+"\nX-Forwarded-For: 203.0.113.5", "{}"), "429", "too many wrong keys")
	contains(t, r.offer(`"token":"mg_wrong"`).text(), "AUTH_RATE_LIMITED")
	_, _, _, hello := r.login("k")
	contains(t, hello, "hello-ok")
}

func TestAGreedyUserCostsTheOthersNothing(t *testing.T) {
	t.Parallel()
	const tokens = "/methodgate/v1/tokens"
	c := newCrowd(t, proxy.Config{}, ", rate: 6/h, user_rate: 2/h, user_budget: 5k/day")
	c.expectSpent(0)
	c.join("other")
	c.emit("session.message", "broke", `"message":`+reply("a", 5000))
	c.expectSpent(5000)
	for i := range 20 {
		contains(t, c.post("/v1/responses", bearer("k"), `{"user":"broke"}`), "429", "is spent")
		contains(t, c.post(tokens, bearer("k"), `{"user":"hasty"}`), map[bool]string{true: "200", false: "for this user"}[i < 2])
	}
	for i := range 4 {
		contains(t, c.post(tokens, bearer("k"), fmt.Sprintf(`{"user":"u%d"}`, i)), "200")
	}
	contains(t, c.post(tokens, bearer("k"), `{"user":"late"}`), "429", "for this key")
}

func TestThePersonWithTheMostConnectionsLosesOne(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{Limits: proxy.Limits{Connections: 4}}, "")
	modest, _ := c.join("modest")
	c.join("greedy")
	c.join("greedy")
	newest, _ := c.join("greedy")
	contains(t, c.offer(`"token":"`+c.token("greedy", time.Hour)+`"`).text(), "too many connections")
	c.join("newcomer")
	newest.expectClose(1013)
	modest.ask(authz.WhoAmI, `"user":"modest"`)
}

func TestABlockedUserIsCutOffAndNobodyElse(t *testing.T) {
	t.Parallel()
	streaming := make(chan struct{})
	c := newCrowd(t, proxy.Config{}, "", answering(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body) // so that the server notices the end
		w.(http.Flusher).Flush()
		<-r.Context().Done()
		close(streaming)
	}))
	token := c.token("eve", time.Hour)
	eve, _ := c.join("eve")
	al, _ := c.join("al")
	_, stream := c.http("POST /v1/chat/completions", bearer("k")+"\nContent-Length: 14", `{"user":"eve"}`)
	defer stream.Body.Close()

	c.SetPolicy(boundPolicy(perUser + ", users: [{match: eve, blocked: true}]"))
	eve.expectClose(1008)
	<-streaming
	al.ask(authz.WhoAmI, `"user":"al"`)
	contains(t, c.offer(`"token":"`+token+`"`).text(), "this user is blocked")
	for _, path := range []string{"/v1/responses", "/v1/embeddings", "/methodgate/v1/tokens"} {
		contains(t, c.post(path, bearer("k"), `{"user":"eve"}`), "403", "this user is blocked")
		contains(t, c.post(path, bearer(token), `{}`), "403", "this user is blocked")
	}
	contains(t, c.fetch("GET /v1/models", bearer("k")+"\nX-Methodgate-User: eve", ""), "403")
	c.saw("close deny blocked", "close deny blocked POST", "handshake deny blocked")
}

func TestAUsersTokenEndsWithAShortenedKey(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	al, _ := c.join("al")
	c.SetPolicy(boundPolicy(perUser + ", expires: " + time.Now().Add(2*time.Second).UTC().Format(time.RFC3339)))
	al.expectClose(1008)
	c.saw("close deny expired")
}

func TestWhatAFrontEndGetsWrongIsNamed(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	c.join("al")
	for header, want := range map[string]string{
		"X-Methodgate-User: {{LIBRECHAT_USER_ID}}": "the header X-Methodgate-User", "X-OpenWebUI-User-Id: undefined": "the header X-OpenWebUI-User-Id",
		"X-Methodgate-User: ${user}": "the header X-Methodgate-User", "X-Methodgate-User: Jos\xe9": "Latin-1", "X-OpenWebUI-User-Jwt: a.b.c": "FORWARD_USER_INFO_HEADER_JWT_SECRET",
	} {
		contains(t, c.post("/v1/responses", bearer("k")+"\n"+header, "{}"), "400", want)
	}
	contains(t, c.post("/v1/responses", bearer(`"mg_key"`), "{}"), "401", "quotes round it")
	contains(t, c.post("/v1/responses", bearer("k"), "\ufeff"+`{"safety_identifier":"bo"}`), "200")
	sent := c.got()
	contains(t, sent.Header.Get("X-OpenClaw-Session-Key"), prefixOf("bo"))
	lacks(t, string(must(io.ReadAll(sent.Body))), "safety_identifier", "\ufeff")
}

func TestAProvidersRefusalIsPassedOn(t *testing.T) {
	t.Parallel()
	r, _, _ := openAIRig(t, "", answering(func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, `{"error":{"type":"authentication_error","message":"the provider says no"}}`, http.StatusUnauthorized)
	}))
	contains(t, r.post("/v1/responses", bearer("k"), "{}"), "401", "the provider says no")
	contains(t, r.log.String(), "the model's provider refuses")
}

func TestOriginsThatCanNeverMatch(t *testing.T) {
	t.Parallel()
	for origin, want := range map[string]string{
		"htps://a.example": "", "wss://a.example": "", "https://a.example:0": "", "https://bücher.example": "https://xn--bcher-kva.example",
		"chrome-extension://abc": "chrome-extension://abc", "http://[0:0::1]:80": "http://[::1]",
	} {
		if got, err := routes.ParseOrigin(origin); got != want || (err == nil) != (want != "") {
			t.Errorf("%s: got %q, %v", origin, got, err)
		}
	}
}
