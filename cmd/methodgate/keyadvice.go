package main

import (
	"cmp"
	"fmt"
	"net"
	"strings"

	"methodgate/authz"
	"methodgate/internal/authn/pages"
	"methodgate/internal/upstream"
	"methodgate/internal/upstream/safety"
)

// This file has what the owner is told about a new key.

func mayCall(key *authz.Key, policy *authz.Policy, method string) bool {
	return policy.Decide(principalOf(key), []byte(method)).Allow
}

// origin returns the address at which people reach the sidecar.
func (s *settings) origin() string {
	if s.TLSCertFile != "" {
		return cmp.Or(s.PublicURL.origin, "https://"+s.Listen.dialable())
	}
	return cmp.Or(s.PublicURL.origin, "http://"+s.Listen.dialable())
}

// link returns the address that opens a page with a key.
func (s *settings) link(page pages.Path, secret string) string {
	return s.origin() + string(s.BasePath) + string(page) + "#token=" + secret
}

// howToUse names only commands that work with the key.
func (s *settings) howToUse(key *authz.Key, policy *authz.Policy) string {
	web := s.origin()
	socket := "ws" + strings.TrimPrefix(web, "http")
	if key.SignIn != nil {
		return "People sign in at " + web + string(s.BasePath) + "/, and need no key. This one can name any user, so keep it to yourself.\n"
	}
	text := "The key is shown only this once. Use it in place of the gateway's token:\n"
	if key.Role == authz.Node {
		host, port, _ := net.SplitHostPort(s.Listen.dialable())
		return text + "  OPENCLAW_GATEWAY_TOKEN=KEY openclaw node run --host " + host + " --port " + port + "\n" +
			"Then approve the node's commands: " + upstream.NodeApprovalFix + ".\n"
	}
	if key.Sessions == authz.PerUser {
		text = "The key is shown only this once. Keep it in your back end, and get a token for each user:\n" +
			"  curl " + web + `/methodgate/v1/tokens -H 'Authorization: Bearer KEY' -d '{"user": "USER"}'` + "\n"
		if key.OpenAI {
			text += "  OPENAI_BASE_URL=" + web + "/v1 OPENAI_API_KEY=KEY, with the header X-Methodgate-User\n"
		}
		return text
	}
	method := "METHOD"
	for _, harmless := range []string{"status", "health", authz.WhoAmI} {
		if mayCall(key, policy, harmless) {
			method = harmless
		}
	}
	receivesChat := key.Receives([]byte("chat"))
	if receivesChat && mayCall(key, policy, "chat.send") {
		text += "  openclaw tui --url " + socket + " --token KEY\n"
	} else {
		text += "  openclaw gateway call " + method + " --url " + socket + " --token KEY\n"
	}
	if !key.Confined() || receivesChat {
		text += "  " + s.link("/", "KEY") + " in a browser\n"
	}
	if policy.IsOwners(key) {
		text += "  " + s.link(pages.Owner, "KEY") + " for who spends what\n"
	}
	if key.OpenAI {
		text += "  OPENAI_BASE_URL=" + web + "/v1 OPENAI_API_KEY=KEY, with the model openclaw\n"
	}
	return text
}

// cautions lists what a key can do that its owner may not expect.
func cautions(key *authz.Key, policy *authz.Policy) (lines []string) {
	if key.Role == authz.Node {
		return nil
	}
	if !key.Confined() && key.Agent == "" {
		lines = append(lines, "with no allow list, the key gains whatever a later gateway adds to its scopes")
	}
	if key.Agent == "" && !policy.HidesSecrets(key) && (mayCall(key, policy, "config.get") || mayCall(key, policy, "chat.send")) {
		lines = append(lines, "its holder can get whatever your agents can reach, secrets included; --agent keeps a key to one agent")
	}
	if safety.Applies(key) && mayCall(key, policy, "chat.send") {
		const fix = "methodgate doctor --fix"
		lines = append(lines, "it can chat once the gateway's settings keep its agent in: "+fix)
	}
	if key.Agent != "" && !key.Personal() && mayCall(key, policy, "chat.history") {
		lines = append(lines, "it reads the conversations of everyone else who has such a key for "+key.Agent+
			"; --sessions private keeps them apart")
	}
	if key.Agent != "" && (key.OpenAI || mayCall(key, policy, "agent")) {
		lines = append(lines, "its holder can add to the agent's system prompt, in their own runs")
	}
	return lines
}

// checkNoKeyLosesChat compares the policy before an edit with the one after it.
func checkNoKeyLosesChat(before, after *authz.Policy) error {
	for key := range after.Keys() {
		old := before.KeyNamed(key.Name)
		if !after.LosesChat(key) || old != nil && before.LosesChat(old) {
			continue
		}
		const problem = "the key %q would lose chat.send, since beside people a key with no agent could have an agent fetch their words"
		if old == nil {
			return fmt.Errorf(problem+": add --agent ID to keep it to one agent, or --trusted if its holder may read them", key.Name)
		}
		const fix = ": run `methodgate key edit %[1]q` with --agent ID to keep it to one agent, " +
			"or with --trusted if its holder may read them"
		return fmt.Errorf(problem+fix, key.Name)
	}
	return nil
}

// noteNarrowedKeys names the keys that an edit has put beside people.
func (p process) noteNarrowedKeys(before, after *authz.Policy) {
	for key := range after.Keys() {
		old := before.KeyNamed(key.Name)
		if !key.BesidePeople() || old != nil && old.BesidePeople() {
			continue
		}
		loss := "gets only what shows no conversation"
		if key.Role == authz.Node {
			loss = "takes commands, but cannot start a run or hear one"
		}
		fmt.Fprintf(p.stderr, "note: the policy has people, so the key %q is narrowed: it %s, unless it is --trusted\n", key.Name, loss)
	}
}
