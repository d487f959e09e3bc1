package safety

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"methodgate/authz"
	"methodgate/internal/rawjson"
)

// A plugin's code runs in the gateway, and can see and change every turn of every agent.

// isOff reports whether the config keeps a plugin from being loaded.
func (r Revision) isOff(id string) bool {
	plugins := r.Get("plugins")
	allowed := plugins.Get("allow").Texts()
	switch {
	case isFalse(plugins.Get("enabled")), isFalse(plugins.Get("entries").Get(id).Get("enabled")):
		return true
	case slices.Contains(plugins.Get("deny").Texts(), id):
		return true
	case bytes.Contains(plugins.Get("slots"), rawjson.String(id)): // which the list need not have
		return false
	}
	return len(allowed) > 0 && !slices.Contains(allowed, id)
}

func (c *checker) pluginRow(id string) rawjson.Value {
	for row := range c.Plugins.Get("plugins").Items() {
		if row.Get("id").Text() == id {
			return row
		}
	}
	return nil
}

// mayRun reports whether a plugin is running, or could be under the config.
func (c *checker) mayRun(id string) bool { return c.rowMayRun(id, c.pluginRow(id)) }

// rowMayRun takes the plugin's row in plugins.list, which may be nil.
func (c *checker) rowMayRun(id string, row rawjson.Value) bool {
	fields := row.Pick("installed", "enabled", "origin", "runtime")
	isNamed := c.Get("plugins.entries").Get(id).Get("enabled").IsTrue() || bytes.Contains(c.Get("plugins.slots"), rawjson.String(id))
	switch {
	case fields.Get("enabled").IsTrue(), fields.Get("runtime").Get("state").Text() == "active":
		return true
	case c.isOff(id):
		return false
	case fields.Get("installed").IsTrue():
		return isNamed || fields.Get("origin").Text() != "bundled" // any other is on unless it is turned off
	}
	return isNamed && c.Get("plugins.load.paths") != nil // an edit that is not yet in force may bring it
}

func (c *checker) plugins() {
	if !c.Plugins.Get("plugins").IsArray() {
		if !isFalse(c.Get("plugins.enabled")) {
			c.unsafeByHand(At("plugins"), "the gateway has not said which plugins it runs", "see why in the gateway's log")
		}
		return
	}
	listed := map[string]bool{}
	for row := range c.Plugins.Get("plugins").Items() {
		id := row.Get("id").Text()
		listed[id] = true
		c.plugin(id, row)
	}
	for _, entry := range c.Get("plugins.entries").Object() {
		if id := string(entry.Name); !listed[id] {
			c.plugin(id, nil)
		}
	}
}

func (c *checker) plugin(id string, row rawjson.Value) {
	isGateways := row.Get("origin").Text() == "bundled" || strings.HasPrefix(row.Get("packageName").Text(), "@openclaw/")
	class := classOf("plugin", id)
	if isGateways && class == "harmless" || c.policy.Exempts(c.key, authz.PluginExemption(id)) || !c.rowMayRun(id, row) {
		return
	}
	entry := At("plugins.entries").Child(id)
	problem := "is not one that is known to be harmless"
	if isGateways && class == "judged" {
		problem = c.memoryPluginProblem(id, c.value(entry.To("config")))
	}
	if problem != "" {
		// It is the owner's to say whether the other agents can do without it.
		c.unsafeByHand(entry, fmt.Sprintf("the plugin %.64q %s", id, problem), "set "+entry.To("enabled").String()+" to false")
		c.orUnlock(authz.PluginExemption(id))
	}
}

// memoryPluginProblem returns what is unsafe about one of the gateway's memory plugins, or "".
func (c *checker) memoryPluginProblem(id string, config rawjson.Value) string {
	switch id {
	case "memory-lancedb":
		if config.Get("autoCapture").IsTrue() && c.hasSeveralPeople() {
			return "keeps one memory for all of an agent's people"
		}
		if c.key.Budgeted() && (config.Get("autoCapture").IsTrue() || !isFalse(config.Get("autoRecall"))) {
			return "asks for embeddings in each turn, which no budget counts or stops"
		}
	case "memory-wiki":
		inPrompt := config.Get("context").Get("includeCompiledDigestPrompt").IsTrue()
		if inPrompt && (config.Get("vault").Get("scope").Text() != "agent" || c.hasSeveralPeople()) {
			return "puts a wiki that others write into each prompt"
		}
	case "active-memory":
		isItself := func(name string) bool { return agentID(name) == c.key.Agent }
		if slices.ContainsFunc(config.Get("agents").Texts(), isItself) && (c.hasSeveralPeople() || c.hasExtraPaths()) {
			return "searches a memory that others share before each reply"
		}
	}
	return ""
}
