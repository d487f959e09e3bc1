package safety

import (
	"fmt"
	"slices"

	"methodgate/authz"
	"methodgate/internal/rawjson"
)

// spending asks for the settings that stop the model calls which are in no person's transcript.
func (c *checker) spending() {
	c.adviseOnOtherModels()
	if !c.key.Budgeted() {
		return
	}
	const uncounted = ", which no budget counts or stops"
	if string(c.inherited("utilityModel")) != `""` {
		c.unsafe("its utility model may write a recap around each turn"+uncounted, Set(c.entry.To("utilityModel"), `""`))
	}
	if c.Get("skills.workshop.autonomous.mode").Text() != "off" {
		c.unsafe("it reviews its skills every week"+uncounted, Set(At("skills.workshop.autonomous.mode"), `"off"`))
	}
	if slices.ContainsFunc(c.runnable(), c.readsOnlyText) {
		c.mustBeOff(At("tools.media.image.enabled"), "another model may describe each picture for one that reads only text"+uncounted)
	}
	if !c.hasMemoryPlugin() {
		return
	}
	if !c.hasSeveralPeople() { // among several, these are asked for already
		c.mustBeOff(At(flushSwitch), "it writes notes before it compacts a conversation"+uncounted)
		c.mustBeOff(At(dreamingSwitch), "it dreams every night"+uncounted)
	}
	if c.willHave("memory_search") && c.ownOrGlobal("memory.search.provider").Text() != "none" {
		c.unsafe("a search of its notes asks for embeddings"+uncounted, Set(c.entry.To("memory.search.provider"), `"none"`))
	}
}

// readsOnlyText is true too of a model that neither the config nor the gateway's catalog describes.
func (c *checker) readsOnlyText(name string) bool {
	model := c.resolve(name)
	input := c.Definition(model).Get("input")
	for row := range c.Models.Get("models").Items() {
		if input == nil && row.Get("provider").Text()+"/"+row.Get("id").Text() == model {
			input = row.Get("input")
		}
	}
	return !slices.Contains(input.Texts(), "image")
}

// adviseOnOtherModels names what could run a model that is not on the list of one of the agent's keys.
func (c *checker) adviseOnOtherModels() {
	isUnlisted := func(model string) bool {
		ruleLacks := func(rule authz.UserRule) bool { return rule.Models != nil && !slices.Contains(rule.Models, model) }
		return slices.ContainsFunc(c.policy.KeysOf(c.key.Agent), func(key *authz.Key) bool {
			return key.Models != nil && !slices.Contains(key.Models, model) || slices.ContainsFunc(key.Users, ruleLacks)
		})
	}
	if len(c.key.AllModels()) == 0 {
		return
	}
	if fallbacks := c.inherited("model").Get("fallbacks").Texts(); slices.ContainsFunc(fallbacks, isUnlisted) {
		problem := fmt.Sprintf("when a model fails, the gateway may fall back to one that a key does not list: %.200q", fallbacks)
		kept := Change{Path: c.entry.To("model.fallbacks"), Value: rawjson.Strings(slices.DeleteFunc(fallbacks, isUnlisted))}
		c.advise(problem, kept, Change{Path: c.entry.To("model.primary"), Value: rawjson.String(c.primary())})
	}
	for _, path := range []string{"utilityModel", "compaction.model", "imageModel", "subagents.model"} {
		if model := primaryOf(c.inherited(path)); model != "" && isUnlisted(model) {
			problem := fmt.Sprintf("its %s is %.200q, which a key does not list", path, model)
			c.adviseByHand(c.entry.To(path), problem, "list it, or choose one that is listed")
		}
	}
	if slices.Contains(c.toolsOf(c.entry), "sessions_spawn") {
		policy := c.entry.To("modelPolicy.allow")
		const problem = "its tool sessions_spawn can start a sub-agent on any model that the gateway allows it"
		c.adviseByHand(policy, problem, "remove that tool, or list only the key's models in "+policy.String())
	}
}

// Channels returns the chat channels whose messages can reach an agent: by a binding, or since it is the default.
func (s Snapshot) Channels(agent string) (channels []string) {
	for binding := range s.Get("bindings").Items() {
		if agentID(binding.Get("agentId").Text()) == agent {
			channels = append(channels, binding.Get("match").Get("channel").Text())
		}
	}
	for _, channel := range s.Get("channels").Object() {
		isChannel := !slices.Contains([]string{"defaults", "modelByChannel"}, string(channel.Name))
		if s.Agents.Get("defaultId").Text() == agent && isChannel && !isFalse(channel.Value.Get("enabled")) {
			channels = append(channels, string(channel.Name))
		}
	}
	slices.Sort(channels)
	return slices.Compact(channels)
}
