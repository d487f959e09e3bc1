// Package doctor checks a sidecar's settings against its gateway. It authenticates as
// the sidecar would, and calls only methods that read.
package doctor

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"methodgate/authz"
	"methodgate/internal/authn/openid"
	"methodgate/internal/rawjson"
	"methodgate/internal/upstream"
	"methodgate/internal/upstream/release"
	"methodgate/internal/upstream/safety"
)

// A Status is a check's outcome. Only Fail makes a set-up unsound.
type Status string

// The outcomes.
const (
	OK      Status = "ok"
	Warn    Status = "warn"
	Fail    Status = "fail"
	Skipped Status = "skipped"
)

// A Finding is the outcome of one check. It holds no secret.
type Finding struct {
	Check  string `json:"check"`
	Status Status `json:"status"`
	Detail string `json:"detail"`
	Fix    string `json:"fix,omitempty"`

	Changes      []safety.Change `json:"-"` // that make the fix
	HidesChanges bool            `json:"-"` // it was skipped, and might have asked for some
}

// A Report is the outcome of all checks.
type Report struct {
	Findings []Finding
	Settings safety.Snapshot // the gateway's; zero if they could not be read

	// Unrecorded are the keys whose notes an agent keeps, or will once it is patched, and that the policy's notes lack.
	Unrecorded []*authz.Key
}

// A Setup is what the sidecar would run with.
type Setup struct {
	Gateway   *upstream.Gateway // with its secret, if there is one
	Admin     string            // where a running sidecar would answer; empty not to ask one
	Patience  time.Duration     // with a sidecar that does not answer yet
	Provider  *openid.Provider  // nil with no handshake
	PublicURL string            // an origin; may be empty
	BasePath  string
	Policy    *authz.Policy
	Now       time.Time
}

// An exam is the state of one run of the checks: the gateway's answers and the findings so far.
type exam struct {
	Setup
	findings   []Finding
	unrecorded []*authz.Key

	release    string          // empty if unknown
	hasStartup bool            // it has /startupz, which came after 2026.7
	methods    []string        // as advertised; nil if nobody authenticated
	snapshot   safety.Snapshot // with no Config if that could not be read
}

func (e *exam) add(check string, status Status, detail, fix string) {
	e.findings = append(e.findings, Finding{Check: check, Status: status, Detail: detail, Fix: fix})
}

// skip says why a check that needs to authenticate was not made.
func (e *exam) skip(check, what string) {
	if e.Gateway.Secret() == "" {
		e.add(check, Skipped, "cannot check "+what+" without the gateway's token", "run doctor once with METHODGATE_UPSTREAM_TOKEN set")
	} else {
		e.add(check, Skipped, "cannot check "+what+" until the gateway's config can be read", "")
	}
}

// Examine runs every check that it can.
func Examine(ctx context.Context, s Setup) Report {
	run := &exam{Setup: s}
	if s.Admin != "" {
		run.checkSidecar(ctx)
	}
	run.checkProvider(ctx)
	if !run.reach(ctx) {
		return Report{Findings: run.findings}
	}
	run.authenticate(ctx)
	run.checkRelease()
	run.checkCeiling()
	run.checkBind()
	run.checkAuth(ctx)
	run.checkProxies(ctx)
	run.checkRoles()
	run.checkPublicURL(ctx)
	run.checkAgents(ctx)
	run.checkNotes(ctx)
	run.checkOpenAI()
	return Report{Findings: run.findings, Settings: run.snapshot, Unrecorded: run.unrecorded}
}

// ExamineAgent runs only the checks that a new key of an agent needs to pass. It authenticates as no key.
func ExamineAgent(ctx context.Context, s Setup, agent string) Report {
	run := &exam{Setup: s}
	if run.reach(ctx) {
		run.readSettings(ctx)
		run.checkProxies(ctx)
		run.checkAgent(ctx, agent)
		run.checkOpenAI()
	}
	return Report{Findings: run.findings, Settings: run.snapshot}
}

func (e *exam) reach(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	resp, err := e.Gateway.Send(ctx, http.MethodGet, "/startupz", nil)
	if err != nil {
		fix := "start the gateway, or set METHODGATE_UPSTREAM to its address"
		if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
			fix = "trust the gateway at METHODGATE_UPSTREAM with METHODGATE_UPSTREAM_FINGERPRINT or METHODGATE_UPSTREAM_CA_FILE"
		}
		e.add("gateway", Fail, fmt.Sprintf("no answer from %s: %v", e.Gateway.URL.Host, err), fix)
		return false
	}
	defer resp.Body.Close()
	body, _ := io.ReadAll(io.LimitReader(resp.Body, 4<<10)) // it only adds the release
	e.hasStartup = strings.HasPrefix(resp.Header.Get("Content-Type"), "application/json")
	if e.hasStartup && json.Valid(body) {
		e.release = rawjson.Value(body).Get("version").Text()
	}
	conn, err := e.Gateway.DialOwn(ctx, e.Gateway.URL.Host, http.Header{})
	if err != nil {
		e.add("gateway", Fail, fmt.Sprintf("%s answers, but opens no WebSocket: %v", e.Gateway.URL.Host, err),
			"wait until the gateway has started, or set METHODGATE_UPSTREAM to its own port")
		return false
	}
	_ = conn.Socket.Close()
	e.add("gateway", OK, e.Gateway.URL.Host+" answers", "")
	return true
}

func (e *exam) checkRelease() {
	if e.release == "" {
		e.skip("release", "the gateway's release")
	} else {
		e.add("release", OK, fmt.Sprintf("the gateway reports %.40q", e.release), "")
	}
	unknown := slices.DeleteFunc(slices.Clone(e.methods), e.Policy.Knows)
	switch {
	case e.methods == nil:
		e.skip("profile", "whether "+string(e.Policy.Profile())+" fits the gateway")
	case len(unknown) == 0:
		e.add("profile", OK, fmt.Sprintf("%s covers all %d methods that the gateway advertises", e.Policy.Profile(), len(e.methods)), "")
	case e.Policy.Profile() == authz.Auto:
		e.add("profile", OK,
			fmt.Sprintf("auto leaves %d of %d advertised methods for the gateway to judge", len(unknown), len(e.methods)), "")
	default:
		e.add("profile", Warn,
			fmt.Sprintf("%s does not know %d of the gateway's methods, such as %.60q, so only an admin can call them", e.Policy.Profile(),
				len(unknown), unknown[0]), "set METHODGATE_PROFILE=auto")
	}
}

func (e *exam) hasKeys() bool { return len(slices.Collect(e.Policy.Keys())) > 0 }

func (e *exam) checkCeiling() {
	switch {
	case e.Policy.Ceiling()&authz.Admin != 0:
		e.add("ceiling", OK, "none is set", "")
	case e.hasKeys():
		e.add("ceiling", OK, "keys sign in with no more than "+e.Policy.Ceiling().String(), "")
	case e.release == "" && e.hasStartup:
		e.skip("ceiling", "whether the gateway holds connections to METHODGATE_MAX_SCOPES")
	case release.Compare(e.release) >= 0:
		e.add("ceiling", OK, "the gateway holds connections to "+e.Policy.Ceiling().String(), "")
	default:
		e.add("ceiling", Fail,
			"this gateway ignores X-OpenClaw-Scopes, so a client that asks for more than METHODGATE_MAX_SCOPES is refused",
			"use keys (METHODGATE_UPSTREAM_TOKEN and methodgate key add), or gateway "+release.Tested+" or later")
	}
}

func rejection(err error) *upstream.Rejection {
	r, _ := errors.AsType[*upstream.Rejection](err)
	return r
}
