package main

import (
	"io"
	"slices"
	"strings"
	"testing"

	"methodgate/authz"
)

// TestEveryPresetWithEveryFlag states what each preset is for, apart from its table.
func TestEveryPresetWithEveryFlag(t *testing.T) {
	const (
		harmless = "health methodgate.whoami status"
		chats    = harmless + " agent agent.identity.get agent.wait agents.list artifacts.download chat.abort chat.history chat.metadata chat.send" +
			" chat.startup commands.list models.list sessions.create sessions.describe sessions.list sessions.messages.subscribe" +
			" sessions.messages.unsubscribe sessions.resolve sessions.subscribe"
	)
	for _, flags := range []string{
		"", "--agent shop", "--openai", "--rate 1/s", "--expires 1d", "--note x", "--deny cron.list", "--events cron", "--allow health",
		"--scopes approvals", "--role operator", "--agent shop --events chat.side_result", "--agent shop --allow=", "--unlock=",
	} {
		for preset, want := range map[string]string{"chat": chats, "monitor": harmless, "dashboard": "", "node": ""} {
			path := t.TempDir() + "/p.yaml"
			p := process{env: map[string]string{prefix + "PROFILE": "auto", prefix + "POLICY_FILE": path}, stdout: io.Discard, stderr: io.Discard}
			if err := p.run(strings.Fields("key add k --for " + preset + " " + flags)); err != nil {
				if preset != "node" {
					t.Errorf("%s %s: %v", preset, flags, err)
				}
				continue
			}
			loaded, key, err := p.loadKey("", "k")
			ok(t, err)
			policy := loaded.policy.Load()
			may := slices.DeleteFunc(policy.Methods(), func(method string) bool { return !mayCall(key, policy, method) })
			hears := func(event string) bool { return key.Receives([]byte(event)) }
			switch {
			case want != "" && !slices.Equal(may, slices.Sorted(strings.FieldsSeq(want))):
				t.Errorf("%s %s may call %v", preset, flags, may)
			case want != "" && (hears("presence") || hears("exec.approval.requested") || hears("chat") != (preset == "chat")):
				t.Errorf("%s %s hears the wrong events", preset, flags)
			case preset == "monitor" && (hears("agent") || hears("session.message")):
				t.Errorf("monitor %s hears conversations", flags)
			case preset != "chat" && key.Scopes.Implied()&authz.Write != 0, key.Scopes&authz.Admin != 0:
				t.Errorf("%s %s holds %s", preset, flags, key.Scopes)
			case flags == "" && (key.Role == authz.Node) != (preset == "node"):
				t.Errorf("%s has the role %s", preset, key.Role)
			}
		}
	}
}
