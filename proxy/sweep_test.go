package proxy_test

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"sync/atomic"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/gobwas/ws"

	"methodgate/authz"
	"methodgate/internal/confine/targets"
	"methodgate/internal/report"
	"methodgate/proxy"
)

// A sweeper is one kind of caller, whose gateway gives each request the same answer.
type sweeper struct {
	*rig
	client  *wire
	payload atomic.Pointer[string]
}

func sweeperOf(r *rig, client, gateway *wire) *sweeper {
	s := &sweeper{rig: r, client: client}
	must(0, gateway.SetDeadline(time.Time{}))
	go func() {
		for {
			header, err := ws.ReadHeader(gateway.in)
			payload, _ := io.ReadAll(io.LimitReader(gateway.in, header.Length)) // a part is no JSON
			ws.Cipher(payload, header.Mask, 0)
			var sent struct{ ID string }
			if err != nil || json.Unmarshal(payload, &sent) != nil {
				gateway.Close()
				return
			}
			// As a failure it frees a run's place at once, and is still filtered.
			answer := `{"type":"res","id":"` + sent.ID + `","ok":false,"payload":` + *s.payload.Load() + `}`
			_, _ = gateway.Write(ws.MustCompileFrame(ws.NewTextFrame([]byte(answer)))) // a failure shows in the next read
		}
	}()
	return s
}

const callerKinds = 7

func newSweeper(t *testing.T, kind int) *sweeper {
	if kind == 0 {
		r := newRig(t, proxy.Config{Policy: policyOf(authz.Config{Profile: authz.Auto}, "")})
		client, gateway := r.open(admin)
		return sweeperOf(r, client, gateway)
	}
	c := newCrowd(t, proxy.Config{}, "")
	fields := []string{"scopes: [operator.write], trusted: true", shop, shop + ", models: [a/b]", shop + ", sessions: private, budget: 1B/day", shop + ", sessions: private"}
	secret := c.token("al", time.Hour)
	if kind <= len(fields) {
		secret = "other"
		const file = "keys: [{name: k, hash: '%s', %s}, {name: other, hash: '%s', %s}]"
		c.SetPolicy(policyOf(authz.Config{Profile: authz.Auto}, fmt.Sprintf(file, authz.HashKey("k"), perUser, authz.HashKey("other"), fields[kind-1])))
	}
	c.expectSpent(0)
	c.describe("", `{"modelProvider":"a","model":"b"}`)
	client, gateway, _, _ := c.login(secret)
	return sweeperOf(c.rig, client, gateway)
}

// try expects one answer to a request, whether or not that reaches the gateway.
func (s *sweeper) try(method, params, payload string) {
	s.payload.Store(&payload)
	s.client.send(call("q", method, params))
	if answer := s.client.text(); !json.Valid([]byte(answer)) || !strings.Contains(answer, `"id":"q"`) || s.Stats().Panics > 0 {
		s.t.Fatalf("%s %s, answered with %s, gives %s\n%s", method, params, payload, answer, &s.log)
	}
}

// paramsWith gives each required field of a method a good value, and the named one the given value.
func paramsWith(fields targets.Fields, name, value string) string {
	members := []string{fmt.Sprintf("%q:%s", name, value)}
	for _, field := range fields {
		if field.Required && field.Name != name && field.Check != targets.Model {
			members = append(members, fmt.Sprintf("%q:%s", field.Name, map[bool]string{false: `"x"`, true: `["x"]`}[field.List]))
		}
	}
	return "{" + strings.Join(members, ",") + "}"
}

func TestNoFieldOfAnyMethodEndsAnything(t *testing.T) {
	t.Parallel()
	values := []string{`"x"`, `""`, `null`, `-1`, `true`, `[null,"x"]`, `{"key":"x","slug":"x","search":"x"}`}
	payloads := []string{`{}`, `null`, `[1]`, `{"sessions":[7,{}],"results":[7],"messages":[7],"agents":[7],"models":[7],"session":7,"candidates":[7],"defaults":7}`}
	for kind := range callerKinds {
		t.Run(fmt.Sprint(kind), func(t *testing.T) {
			s := newSweeper(t, kind)
			tried := 0
			for _, name := range targets.Methods() {
				fields := targets.Lookup([]byte(name)).Params
				for _, field := range fields {
					for _, value := range values {
						tried++
						s.try(name, paramsWith(fields, field.Name, value), payloads[tried%len(payloads)])
					}
				}
			}
		})
	}
}

func FuzzRequests(f *testing.F) {
	f.Add(uint8(2), uint8(23), `{"message":"hi"}`, `{"entry":{}}`)
	f.Add(uint8(6), uint8(15), `{"sessionKey":"a","idempotencyKey":"b","message":"/x"}`, `{"runId":"c"}`)
	f.Fuzz(func(t *testing.T, kind, method uint8, params, payload string) {
		name := targets.Methods()[int(method)%len(targets.Methods())]
		if json.Valid([]byte(params)) && json.Valid([]byte(payload)) && utf8.ValidString(params+payload) {
			newSweeper(t, int(kind)%callerKinds).try(name, params, payload)
		}
	})
}

// A trap panics at the record of one method, or of one path.
type trap struct{}

func (trap) Observe(event *report.Event) {
	if string(event.Method) == "status" || event.Path == "/healthz" {
		panic("a secret")
	}
}

func TestAPanicEndsOnlyWhatItHappenedIn(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{Observer: trap{}.Observe})
	victim, gateway := r.open(admin)
	other, others := r.open(admin)
	victim.send(req("1", "status"))
	victim.expectClose(1011)
	gateway.expectClose(1001)

	web := r.connect()
	web.raw([]byte("GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n"))
	if answer, _ := io.ReadAll(web.in); len(answer) > 0 || len(r.web) > 0 {
		t.Errorf("the request went on, and got %s", answer)
	}
	other.send(req("1", "health"))
	others.expect(req("1", "health"))
	if r.Stats().Panics != 2 {
		t.Errorf("%d are counted", r.Stats().Panics)
	}
	contains(t, r.log.String(), "panic", "trap.Observe")
	lacks(t, r.log.String(), "a secret")
}
