package authz

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"methodgate/internal/tsv"
)

func holder(p *Policy, name string) Principal {
	k := p.Key(HashKey(name))
	return Principal{k.Role, k.Scopes, k}
}

func TestGuardedMethodsNeedTheirExactName(t *testing.T) {
	for row := range tsv.Rows(guardedTable) {
		family, _, _ := strings.Cut(row[0], ".")
		p := policyOf(Config{Profile: Auto}, "keys:\n"+keyLine("root", "scopes: [operator.admin]")+
			keyLine("pattern", "scopes: [operator.admin], allow: ["+family+".*]")+
			keyLine("listed", "scopes: [operator.admin], allow: ["+row[0]+"]")+
			keyLine("unlocked", "scopes: [operator.admin], unlock: ["+row[0]+"]")+
			keyLine("denied", "scopes: [operator.admin], unlock: ["+row[0]+"], deny: ["+row[0]+"]")+
			keyLine("confined", "scopes: [operator.admin], unlock: ["+row[0]+"], allow: [health]")+
			keyLine("bound", "scopes: [operator.write], unlock: ["+row[0]+"], agent: shop"))
		for name, want := range map[string]Reason{
			"root": Credentials, "pattern": Credentials, "listed": Allowed, "unlocked": Allowed, "denied": NotInKey, "confined": NotInKey, "bound": OutsideAgent,
		} {
			if d := p.Decide(holder(p, name), []byte(row[0])); d.Reason != want {
				t.Errorf("%s calls %s: got %+v, want %s", name, row[0], d, want)
			}
		}
		if !p.Decide(holder(p, "unlocked"), []byte("status")).Allow || !p.Decide(operator(Admin), []byte(row[0])).Allow {
			t.Errorf("unlock narrows a key, or %s is guarded without one", row[0])
		}
	}
}

func TestAuto(t *testing.T) {
	advertised := strings.Fields("status config.set new.thing new.denied new.owned device.new exec.approvals.new")
	file := "deny: [new.denied]\nmethods: {new.owned: operator.admin}\nkeys:\n" + keyLine("open", "scopes: [operator.read]") + keyLine(
		"listed",
		"scopes: [operator.read], allow: [status]",
	) +
		keyLine("unlocked", "scopes: [operator.read], unlock: [device.new]") + keyLine("bound", "scopes: [operator.read], agent: shop")
	auto, capped, fixed := policyOf(Config{Profile: Auto}, file), policyOf(Config{Profile: Auto, MaxScopes: Read}, ""), policyOf(
		Config{Profile: OpenClaw2026_9},
		"",
	)
	for i, c := range []struct {
		policy *Policy
		who    Principal
		held   Scopes
		method string
		want   Reason
	}{
		{auto, operator(Read), Read, "new.thing", LeftToGateway},
		{auto, operator(Read), Read, "device.new", LeftToGateway},
		{auto, holder(auto, "open"), Read, "new.thing", LeftToGateway},
		{auto, holder(auto, "unlocked"), Read, "device.new", LeftToGateway},
		{capped, operator(Read), Read, "new.thing", LeftToGateway},
		{capped, operator(Admin), Admin, "new.thing", UnknownMethod},
		{fixed, operator(Read), Read, "new.thing", UnknownMethod},
		{auto, operator(Read), Read, "not.advertised", UnknownMethod},
		{auto, operator(Read), Read, "config.set", MissingScope},
		{auto, operator(Read), Read, "exec.approvals.new", MissingScope},
		{auto, operator(Read), Read, "new.owned", MissingScope},
		{auto, operator(Read), Read, "new.denied", Denied},
		{auto, Principal{Role: Node}, 0, "new.thing", WrongRole},
		{auto, holder(auto, "open"), Read, "device.new", Credentials},
		{auto, holder(auto, "listed"), Read, "new.thing", NotInKey},
		{auto, holder(auto, "bound"), Read, "new.thing", OutsideAgent},
	} {
		d := c.policy.LeaveToGateway(c.policy.Unlisted(advertised), c.held).Decide(c.who, []byte(c.method))
		if d.Reason != c.want || d.Allow != (c.want == LeftToGateway) || c.method == "new.thing" && d.Method != "" {
			t.Errorf("case %d, %s: got %+v, want %s", i, c.method, d, c.want)
		}
	}
}

func TestWhatABoundKeyHears(t *testing.T) {
	p := policyOf(Config{},
		"keys:\n"+keyLine("all", "scopes: [], agent: shop")+keyLine("few", "scopes: [], agent: shop, events: [chat, presence]"))
	for key, want := range map[string]string{"all": "tick chat agent", "few": "tick chat"} {
		heard := slices.DeleteFunc(strings.Fields("tick chat agent presence unheard.of"),
			func(e string) bool { return !p.Key(HashKey(key)).Receives([]byte(e)) })
		if strings.Join(heard, " ") != want {
			t.Errorf("%s hears %v", key, heard)
		}
	}
}

func TestUnfitKeys(t *testing.T) {
	for entry, want := range map[string]string{
		"scopes: [operator.admin], agent: shop":                "neither a node's nor an admin's",
		"role: node, agent: shop":                              "neither a node's nor an admin's",
		"scopes: [], agent: Shop":                              "malformed agent",
		"scopes: [], agent: shop-":                             "malformed agent",
		"scopes: [], agent: ":                                  "malformed agent",
		"scopes: [], unlock: [device.*]":                       "no pattern",
		"scopes: [], openai: maybe":                            "true or false",
		"scopes: [], device: short":                            "malformed device",
		"scopes: [], device: " + HashKey("first").DeviceText(): "has the device of",
	} {
		if _, err := ParseFile("p", []byte("keys:\n"+keyLine("first", "role: node")+keyLine("k", entry))); !strings.Contains(
			fmt.Sprint(err),
			want,
		) {
			t.Errorf("%s: %v", entry, err)
		}
	}
}

func TestKeyWarnings(t *testing.T) {
	for entry, want := range map[string]string{
		"scopes: [operator.write], allow: [chat.send], events: [chat]":     "^$",
		"scopes: [operator.write], allow: [chat.send]":                     "^[^\n]*would hear no reply[^\n]*$",
		"scopes: [operator.read], events: [chta, session.*]":               `^[^\n]*chta.*did you mean chat\?$`,
		"scopes: [operator.write], deny: [chat.send, agent]":               "^[^\n]*open: sessions.send, sessions.steer, sessions.create$",
		"scopes: [operator.read], openai: true":                            "^[^\n]*needs operator.write[^\n]*$",
		"scopes: [operator.write], agent: shop, allow: [cron.list, agent]": "^[^\n]*cron.list.*refused all the same[^\n]*$",
	} {
		p := policyOf(Config{Profile: Auto}, "keys:\n"+keyLine("k", entry))
		if got := strings.Join(p.KeyWarnings(holder(p, "k").Key, time.Now()), "\n"); !regexp.MustCompile(want).MatchString(got) {
			t.Errorf("%s: %s", entry, got)
		}
	}
}

func TestFormat2(t *testing.T) {
	p := policyOf(Config{Profile: Auto}, string(must(os.ReadFile("testdata/format2.yaml"))))
	keys := slices.Collect(p.Keys())
	if k := keys[0]; k.Agent != "shop" || !k.OpenAI || k.Hash != HashKey("second") || k.Device != HashKey("first") {
		t.Errorf("got %+v", k)
	}
	if k := keys[1]; k.Device != k.Hash || !p.Decide(Principal{k.Role, k.Scopes, k}, []byte("device.pair.approve")).Allow {
		t.Errorf("got %+v", k)
	}
}
