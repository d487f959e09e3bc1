package safety

import (
	_ "embed" // for the table
	"fmt"
	"regexp"
	"strings"
	"sync"

	"methodgate/authz"
	"methodgate/internal/rawjson"
	"methodgate/internal/tsv"
)

//go:embed harmless.tsv
var harmlessTable string

// classOf returns the class that harmless.tsv gives a name of some kind, or "".
func classOf(kind, name string) string { return classes()[[2]string{kind, name}] }

var classes = sync.OnceValue(func() map[[2]string]string {
	all := map[[2]string]string{}
	for row := range tsv.Rows(harmlessTable) {
		for name := range strings.FieldsSeq(row[2]) {
			all[[2]string{row[0], name}] = row[1]
		}
	}
	return all
})

// A checker gathers the findings for one key.
type checker struct {
	Snapshot
	policy *authz.Policy
	key    *authz.Key

	entry   Path          // of the agent's own settings
	running rawjson.Value // its row in agents.list; nil if the running gateway has none

	topic    Topic
	findings []Finding
}

func newChecker(snapshot Snapshot, policy *authz.Policy, key *authz.Key) *checker {
	return &checker{
		Snapshot: snapshot,
		policy:   policy,
		key:      key,
		entry:    snapshot.entryOf(key.Agent),
		running:  snapshot.Running(key.Agent),
		topic:    Agent,
	}
}

var notInID = regexp.MustCompile(`[^a-z0-9_-]+`)

// agentID returns the id that the gateway gives to the entry with that name.
func agentID(name string) string {
	return strings.Trim(notInID.ReplaceAllString(strings.ToLower(name), "-"), "-")
}

// entryOf returns the path of an agent's settings, with its name as the owner has spelt it.
func (r Revision) entryOf(agent string) Path {
	for _, entry := range r.Get("agents.entries").Object() {
		if agentID(string(entry.Name)) == agent {
			return Path{"agents", "entries", string(entry.Name)}
		}
	}
	return Path{"agents", "entries", agent}
}

// Running returns an agent's row in agents.list, or nil.
func (i Inventory) Running(agent string) rawjson.Value {
	for row := range i.Agents.Get("agents").Items() {
		if row.Get("id").Text() == agent {
			return row
		}
	}
	return nil
}

func (c *checker) value(path Path) rawjson.Value { return valueAt(c.Config, path) }

// own returns one of the agent's own settings.
func (c *checker) own(path string) rawjson.Value { return c.value(c.entry.To(path)) }

// inherited returns the agent's own setting, or else the default of all agents.
func (c *checker) inherited(path string) rawjson.Value {
	if own := c.own(path); own != nil {
		return own
	}
	return c.Get("agents.defaults." + path)
}

// ownOrGlobal is inherited for the settings whose default is at the top of the config.
func (c *checker) ownOrGlobal(path string) rawjson.Value {
	if own := c.own(path); own != nil {
		return own
	}
	return c.Get(path)
}

func isFalse(value rawjson.Value) bool { return string(value) == "false" }

// unsafe adds a finding that changes of the gateway's settings mend. The first names the setting at fault.
func (c *checker) unsafe(problem string, changes ...Change) {
	c.advise(problem, changes...)
	c.findings[len(c.findings)-1].Unsafe = true
}

// unsafeByHand adds a finding whose fix is the owner's decision.
func (c *checker) unsafeByHand(setting Path, problem, fix string) {
	c.findings = append(c.findings, Finding{Topic: c.topic, Unsafe: true, Setting: setting.String(), Problem: problem, Fix: fix})
}

func (c *checker) advise(problem string, changes ...Change) {
	finding := Finding{Topic: c.topic, Setting: changes[0].Path.String(), Problem: problem, Fix: Describe(changes), Changes: changes}
	c.findings = append(c.findings, finding)
}

func (c *checker) adviseByHand(setting Path, problem, fix string) {
	c.findings = append(c.findings, Finding{Topic: c.topic, Setting: setting.String(), Problem: problem, Fix: fix})
}

// mustBeOff asks for a switch that is on, or is on by default, to be turned off.
func (c *checker) mustBeOff(path Path, problem string) {
	if !isFalse(c.value(path)) {
		c.unsafe(problem, Set(path, "false"))
	}
}

// orUnlock adds the other way out to the last finding.
func (c *checker) orUnlock(exemption authz.Exemption) {
	c.findings[len(c.findings)-1].Fix += fmt.Sprintf("; or permit it, with %.80q in the key's unlock", exemption)
}

// hasSeveralPeople reports whether the agent has a person, and anybody besides.
func (c *checker) hasSeveralPeople() bool {
	return c.policy.HasPeople(c.key.Agent) && c.policy.SolePerson(c.key.Agent) == nil
}

// isJudgeable reports whether the other rules apply. If they do not, it adds the reason.
func (c *checker) isJudgeable() bool {
	agent := c.key.Agent
	isOwners := agent == c.Agents.Get("defaultId").Text() || agent == "main"
	switch {
	case c.Config.Object() == nil || !c.Agents.Get("agents").IsArray():
		c.unsafeByHand(c.entry, "the gateway has not said what its settings are", "run methodgate doctor")
	case isOwners && c.running != nil && c.hasEveryTool(c.entry): // a patch would take the owner's own tools away
		problem := agent + " is your own agent, and has every tool: whoever holds the key can have it run commands"
		fix := fmt.Sprintf("give the key an agent of its own, with methodgate key edit %q --agent guest; or make it --trusted", c.key.Name)
		c.unsafeByHand(c.entry.To("tools.allow"), problem, fix)
	default:
		return true
	}
	return false
}

// existence leaves it to the other rules to find every setting missing, which makes the patch whole.
func (c *checker) existence() {
	if c.running != nil || c.value(c.entry) != nil {
		return
	}
	c.unsafe("the gateway has no agent "+c.key.Agent, Set(c.entry.To("tools.codeMode"), "false"))
	last := &c.findings[len(c.findings)-1]
	last.Setting = c.entry.String()
	last.Fix = "correct the key's agent, or add " + c.entry.String() + " with the settings below"
}

// fields refuses what a later gateway adds to an agent's settings, until the table knows it.
func (c *checker) fields() {
	for _, scope := range []struct {
		kind string
		path Path
	}{{"field", c.entry}, {"field", At("agents.defaults")}, {"tools field", c.entry.To("tools")}} {
		for _, member := range c.value(scope.path).Object() {
			if name := string(member.Name); classOf(scope.kind, name) == "" {
				const fix = "remove it, or look for a newer methodgate"
				c.unsafeByHand(scope.path.Child(name), fmt.Sprintf("its setting %.64q is not one that is known to be harmless", name), fix)
			}
		}
	}
	if c.Get("session.scope").Text() == "global" {
		c.unsafe("all agents share one main session", Set(At("session.scope"), "null"))
	}
}

// Skills returns the setting that lists an agent's skills, and the names in it.
func (r Revision) Skills(agent string) (setting Path, names []string) {
	setting = r.entryOf(agent).To("skills")
	return setting, valueAt(r.Config, setting).Texts()
}

func (c *checker) advice() {
	if c.own("skills") == nil {
		c.advise("it can use the skills that all agents share", Set(c.entry.To("skills"), "[]"))
	}
	c.adviseOnTools()
	c.adviseOnModels()
	c.adviseOnLog()
}
