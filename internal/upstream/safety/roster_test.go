package safety

import (
	"strings"
	"testing"

	"methodgate/internal/rawjson"
)

func TestTheOwnersAgentKeepsWhatItHadAsTheDefault(t *testing.T) {
	const explicit = `set agents.ownership to "explicit"`
	const system = `, and set agents.defaults.systemAgent.agentId to "Z", and set talk.agentId to "Z"`
	adding := []Change{Set(At("agents.entries.alice.skills"), "[]")}
	for _, c := range []struct {
		owners, config string
		changes        []Change
		want           string
	}{
		{"main", `{"agents":{"entries":{"main":{}}}}`, adding, explicit + `, and set agents.entries.main.workspace to "/w"` + system},
		{"main", `{"agents":{"entries":{"main":{}}}}`, []Change{Set(At("commands.x"), "1")}, ""},
		{"main", `{"agents":{"ownership":"explicit","entries":{"main":{}}}}`, adding, `set agents.entries.main.workspace to "/w"` + system},
		{"main", `{"agents":{"entries":{"main":{},"b":{}}}}`, nil, ""},
		{"main", `{"agents":{"ownership":"explicit","entries":{"main":{},"b":{}}}}`, adding, ""},
		{"main", `{"agents":{"defaults":{"systemAgent":{"agentId":"b"}},"entries":{"Main":{"workspace":"~"}}},"talk":{"agentId":"b"}}`, adding, explicit},
		{
			"me", `{"agents":{"entries":{"me":{"workspace":"~"}}},"session":{"store":"/s.db"}}`, adding,
			explicit + system + `, and set agents.defaults.authInheritance.agentId to "Z", and set agents.defaults.sessionStore.agentId to "Z"`,
		},
	} {
		agents := rawjson.Value(`{"defaultId":"` + c.owners + `","agents":[{"id":"` + c.owners + `","workspace":"/w"}]}`)
		snapshot := Snapshot{Revision: Revision{Config: rawjson.Value(c.config)}, Inventory: Inventory{Agents: agents}}
		if got := Describe(snapshot.Roster(c.changes)); got != strings.ReplaceAll(c.want, "Z", c.owners) {
			t.Errorf("%s: got %s", c.config, got)
		}
	}
}

func TestTheInverseOfChangesGivesTheConfigBack(t *testing.T) {
	before := rawjson.Value(`{"a":{"list":["x"],"kept":1}}`)
	changes := []Change{Set(At("a.list"), `["x","y"]`), Set(At("a.new.deep"), "1"), Set(At("b.c"), "2"), Set(At("a.kept"), "null")}
	after := merged(before, rawjson.Value(Patch(changes)))
	if !AreMade(after, changes) || AreMade(before, changes) {
		t.Errorf("%s and %s are not told apart", before, after)
	}
	if back := merged(after, rawjson.Value(Patch(Inverse(before, changes)))); compact(back) != compact(before) {
		t.Errorf("got %s", back)
	}
}
