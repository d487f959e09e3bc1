package authz

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func policyOf(c Config, file string) *Policy {
	if file != "" {
		c.File = must(ParseFile("policy.yaml", []byte(file)))
	}
	return must(NewPolicy(c))
}

func operator(s Scopes) Principal { return Principal{Role: Operator, Scopes: s} }

// The baseline's lists, kept apart from the table that the code reads.
var (
	nodeMethods     = strings.Fields(`node.invoke.result node.event skills.bins`)
	approvalMethods = strings.Fields(`exec.approval.request exec.approval.waitDecision exec.approval.resolve`)
	pairingMethods  = strings.Fields(
		`node.pair.request node.pair.list node.pair.approve node.pair.reject node.pair.verify device.pair.list
		device.pair.approve device.pair.reject device.token.rotate device.token.revoke node.rename`,
	)
	readMethods = strings.Fields(`health logs.tail channels.status status usage.status usage.cost tts.status tts.providers models.list
		agents.list agent.identity.get skills.status voicewake.get sessions.list sessions.preview cron.list cron.status cron.runs
		system-presence last-heartbeat node.list node.describe chat.history talk.config`)
	writeMethods = strings.Fields(`send agent agent.wait wake talk.mode tts.enable tts.disable tts.convert tts.setProvider voicewake.set
		node.invoke chat.send chat.abort browser.request`)
	adminMethods = strings.Fields(
		`config.get config.set config.reload wizard.start wizard.step wizard.cancel update.check update.install
		sessions.patch sessions.reset sessions.delete sessions.compact cron.add cron.update cron.remove cron.run channels.logout
		agents.create agents.update agents.delete skills.install skills.update`,
	)
)

// baselineRefusal is docs/policy.md, line by line. It returns "" to allow.
func baselineRefusal(role Role, held Scopes, method string) string {
	unless := func(ok bool, reason string) string {
		if ok {
			return ""
		}
		return reason
	}
	switch {
	case role == Node:
		return unless(slices.Contains(nodeMethods, method), "node role cannot access operator methods")
	case role != Operator:
		return "requires operator role"
	case held&Admin != 0 || method == WhoAmI:
		return ""
	case strings.HasPrefix(method, "exec.approvals.") || slices.Contains(adminMethods, method):
		return "requires operator.admin scope"
	case slices.Contains(approvalMethods, method):
		return unless(held&(Approvals|Write) != 0, "requires operator.approvals scope")
	case slices.Contains(pairingMethods, method):
		return unless(held&Pairing != 0, "requires operator.pairing scope")
	case slices.Contains(readMethods, method):
		return unless(held&(Read|Write) != 0, "requires operator.read scope")
	case slices.Contains(writeMethods, method):
		return unless(held&Write != 0, "requires operator.write scope")
	}
	return "unknown method requires operator.admin"
}

func TestBaselineForEveryRoleAndSetOfScopes(t *testing.T) {
	p := policyOf(Config{}, "")
	named := slices.Concat(nodeMethods, approvalMethods, pairingMethods, readMethods, writeMethods, adminMethods, []string{WhoAmI})
	if got := p.Methods(); !slices.Equal(got, slices.Sorted(slices.Values(named))) {
		t.Fatalf("the baseline names %v", got)
	}
	odd := []string{
		"",
		"Health",
		"health ",
		" health",
		"health\x00",
		"exec.approvals.get",
		"exec.approvals.",
		"exec.approvals",
		"terminal.open",
	}
	for _, method := range append(named, odd...) {
		for _, role := range []Role{Operator, Node, "", "Operator", "worker"} {
			for held := range SessionsWrite << 1 {
				want, d := baselineRefusal(role, held, method), p.Decide(Principal{Role: role, Scopes: held}, []byte(method))
				if d.Allow != (want == "") || d.Message != want || (d.Missing != 0) != strings.Contains(want, "operator.") ||
					!strings.Contains(want, d.Missing.String()) {
					t.Fatalf("%q with [%s] calls %q: got %+v, want %q", role, held, method, d, want)
				}
			}
		}
	}
}

func TestDecide(t *testing.T) {
	const file = `
methods:
  acme.report: operator.admin
  acme.*: operator.write
  acme.jobs.*: operator.read
  acme.jobs.purge: operator.read
  status: operator.write
  health: operator.admin
  cron.*: operator.read
  exec.*: operator.read
  exec.approvals.*: operator.read
  exec.approvals.mine: operator.read
deny: [acme.jobs.purge, update.*]
`
	current := Config{Profile: OpenClaw2026_9}
	plain, owned := policyOf(current, ""), policyOf(Config{Profile: OpenClaw2026_9, Deny: []Pattern{must(ParsePattern("terminal.*"))}},
		file)
	capped := policyOf(Config{Profile: OpenClaw2026_9, MaxScopes: Read, Roles: []Role{Operator}}, "")
	node := Principal{Role: Node}
	for _, c := range []struct {
		policy *Policy
		who    Principal
		method string
		reason Reason
		rule   string
	}{
		{plain, operator(0), "health", Allowed, "profile"},
		{plain, node, "health", Allowed, "profile"},
		{plain, operator(Admin), "node.event", WrongRole, "profile"},
		{plain, operator(Read), "config.get", Allowed, "profile"},
		{plain, operator(Write), "exec.approval.resolve", MissingScope, "profile"},
		{plain, operator(SessionsWrite), "sessions.list", Allowed, "profile"},
		{plain, operator(SessionsRead), "status", MissingScope, "profile"},
		{plain, operator(Write), "question.list", Allowed, "profile"},
		{plain, operator(Write), "acme.report", UnknownMethod, "admin default"},
		{plain, node, "acme.report", WrongRole, "admin default"},
		{plain, node, WhoAmI, WrongRole, "built in"},

		{owned, operator(Admin), "terminal.open", Denied, "deny terminal.*"},
		{owned, operator(Admin), "terminal", Allowed, "admin default"},
		{owned, operator(Admin), "acme.jobs.purge", Denied, "(policy.yaml:13)"},
		{owned, node, "update.run", Denied, "deny update.*"},
		{owned, operator(Read), "status", MissingScope, "methods status (policy.yaml:7)"},
		{owned, node, "health", Allowed, "methods health"},
		{owned, operator(Write), "acme.report", MissingScope, "methods acme.report"},
		{owned, operator(Read), "acme.jobs.list", Allowed, "methods acme.jobs.*"},
		{owned, operator(Read), "acme.other", MissingScope, "methods acme.*"},
		{owned, operator(Read), "cron.add", MissingScope, "profile"},
		{owned, operator(Read), "exec.approvals.new", MissingScope, "admin-only prefix"},
		{owned, operator(Read), "exec.approvals.mine", Allowed, "methods exec.approvals.mine"},

		{capped, operator(Admin), "status", Allowed, "profile"},
		{capped, operator(Admin), "chat.send", MissingScope, "scope ceiling"},
		{capped, operator(Admin), "acme.report", UnknownMethod, "scope ceiling"},
		{capped, operator(Pairing), "status", MissingScope, "profile"},
		{capped, node, "node.event", WrongRole, "allowed roles"},
	} {
		if d := c.policy.Decide(c.who, []byte(c.method)); d.Reason != c.reason || d.Allow != (c.reason == Allowed) ||
			!strings.Contains(d.Rule, c.rule) {
			t.Errorf("%v calls %s: got %+v, want %s by %q", c.who, c.method, d, c.reason, c.rule)
		}
	}
	if n := len(plain.Methods()); n != 481+1 {
		t.Errorf("the current profile names %d methods", n)
	}
	if _, err := NewPolicy(Config{Profile: "nope"}); err == nil {
		t.Error("an unknown profile was accepted")
	}
}

func keyLine(name, rest string) string {
	return fmt.Sprintf("- {name: %s, hash: '%s', %s}\n", name, HashKey(name), rest)
}

func TestKeys(t *testing.T) {
	p := policyOf(Config{Profile: OpenClaw2026_9}, "deny: [cron.add]\nkeys:\n"+
		keyLine("root", "scopes: [operator.admin]")+
		keyLine("bot",
			"scopes: [operator.admin], allow: [status, cron.*, device.*, secrets.resolve], deny: [cron.runs], events: [cron, chat.*]")+
		keyLine("weak", "scopes: [operator.read], allow: [config.set]")+
		keyLine("mute", "scopes: [operator.admin], allow: []")+
		keyLine("blank", "scopes: [operator.admin], allow: "))
	for _, c := range []struct {
		key, method string
		want        Reason
	}{
		{"root", "config.set", Allowed},
		{"root", "device.token.rotate", Credentials},
		{"bot", "cron.list", Allowed},
		{"bot", "cron.runs", NotInKey},
		{"bot", "cron.add", Denied},
		{"bot", "health", NotInKey},
		{"bot", WhoAmI, NotInKey},
		{"bot", "device.pair.list", Allowed},
		{"bot", "device.token.rotate", Credentials},
		{"bot", "secrets.resolve", Allowed},
		{"weak", "config.set", MissingScope},
		{"mute", "health", NotInKey},
		{"blank", "health", NotInKey},
	} {
		k := p.Key(HashKey(c.key))
		if d := p.Decide(Principal{k.Role, k.Scopes, k}, []byte(c.method)); d.Reason != c.want {
			t.Errorf("%s calls %s: got %+v, want %s", c.key, c.method, d, c.want)
		}
	}
	for key, want := range map[string]string{"root": "tick shutdown cron chat.x presence", "bot": "tick shutdown cron chat.x", "mute": "tick shutdown"} {
		heard := slices.DeleteFunc(strings.Fields("tick shutdown cron chat.x presence"),
			func(e string) bool { return !p.Key(HashKey(key)).Receives([]byte(e)) })
		if strings.Join(heard, " ") != want {
			t.Errorf("%s hears %v", key, heard)
		}
	}
}

func TestIntersect(t *testing.T) {
	for _, c := range [][3]Scopes{
		{Admin, Read, Read}, {Read, Admin, Read}, {Admin | Read | Write | Pairing, Write, Read | Write},
		{Read, SessionsWrite, SessionsRead}, {Pairing, Write, 0}, {0, Admin, 0},
	} {
		if got := c[0].Intersect(c[1]); got != c[2] {
			t.Errorf("[%s] and [%s] give [%s], want [%s]", c[0], c[1], got, c[2])
		}
	}
	for a := range SessionsWrite << 1 {
		for b := range SessionsWrite << 1 {
			if a.Intersect(b).Implied() != a.Implied()&b.Implied() {
				t.Fatalf("[%s] and [%s] give [%s]", a, b, a.Intersect(b))
			}
		}
	}
}

func TestLongestPatternWins(t *testing.T) {
	if flag.Lookup("rapid.seed").Value.String() == "0" { // which would mean a random one
		must(t, flag.Set("rapid.seed", "1"))
	}
	rapid.Check(t, func(t *rapid.T) {
		word := rapid.StringOfN(rapid.RuneFrom([]rune("ab.")), 0, 5, -1)
		prefixes, method := rapid.SliceOfDistinct(word, rapid.ID).Draw(t, "prefixes"), word.Draw(t, "method")
		file, want, longest := "methods:\n", "admin default", -1
		for _, prefix := range prefixes {
			file += fmt.Sprintf("  '%s*': operator.read\n", prefix)
			if strings.HasPrefix(method, prefix) && len(prefix) > longest {
				want, longest = "methods "+prefix+"* ", len(prefix)
			}
		}
		if d := policyOf(Config{}, file).Decide(operator(Read), []byte(method)); !strings.HasPrefix(d.Rule, want) {
			t.Fatalf("decided by %q, want %q", d.Rule, want)
		}
	})
}

func TestFittingProfile(t *testing.T) {
	if p, unnamed := FittingProfile([]string{"health", "terminal.open", "acme.report"}); p != OpenClaw2026_9 || unnamed != 1 {
		t.Errorf("got %s, %d", p, unnamed)
	}
}

func largePolicy(n int) *Policy {
	var methods, deny, keys strings.Builder
	for i := range n {
		fmt.Fprintf(&methods, "  plugin%05d.run: operator.read\n  plugin%05[1]d.jobs.*: operator.read\n", i)
		fmt.Fprintf(&deny, "- denied%05d.*\n", i)
		keys.WriteString(keyLine(fmt.Sprint("k", i), "scopes: [operator.read], allow: [plugin*]"))
	}
	return policyOf(Config{Profile: OpenClaw2026_9}, "methods:\n"+methods.String()+"deny:\n"+deny.String()+"keys:\n"+keys.String())
}

func TestDecideDoesNotAllocate(t *testing.T) {
	p := largePolicy(10)
	k := p.Key(HashKey("k1"))
	for _, method := range []string{"plugin00001.run", "plugin00001.jobs." + strings.Repeat("x", 100), "status", "unknown"} {
		name := []byte(method)
		if n := testing.AllocsPerRun(10, func() { p.Decide(Principal{k.Role, k.Scopes, k}, name) }); n != 0 {
			t.Errorf("%s: %v allocations", method, n)
		}
	}
}

func BenchmarkDecide(b *testing.B) {
	for _, n := range []int{10, 10_000} {
		p := largePolicy(n)
		k := p.Key(HashKey("k1"))
		for _, method := range []string{"plugin00001.run", "plugin00001.jobs.list"} {
			b.Run(fmt.Sprint(n, "/", method), func(b *testing.B) {
				name := []byte(method)
				for b.Loop() {
					p.Decide(Principal{k.Role, k.Scopes, k}, name)
				}
			})
		}
	}
}
