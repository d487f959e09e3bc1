package main

import (
	"crypto/sha256"
	"fmt"
	"net/http/httptest"
	"testing"

	"methodgate/internal/testrig/standin"
)

func TestSettingsReachTheProxy(t *testing.T) {
	t.Parallel()
	gateway := httptest.NewTLSServer(&standin.Gateway{Token: token})
	t.Cleanup(gateway.Close)
	s := start(t, nil, "METHODGATE_UPSTREAM="+gateway.URL,
		fmt.Sprintf("METHODGATE_UPSTREAM_FINGERPRINT=%X", sha256.Sum256(gateway.Certificate().Raw)), "METHODGATE_UPSTREAM_TOKEN="+token,
		"METHODGATE_BASE_PATH=tools/claw/", "METHODGATE_DENY_METHODS=chat.send")
	contains(t, s.get(s.Addr+"/tools/claw/"), "200 stand-in")
	contains(t, s.Stderr.String(), "other ways to send the agent a message")
	contains(t, fmt.Sprint(must(load(map[string]string{"METHODGATE_HTTP_HEADERS": "X-A, X-B"})).proxyConfig().HTTPHeaders), "[X-A X-B]")
}
