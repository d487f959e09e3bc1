package doctor

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"methodgate/authz"
	"methodgate/internal/rawjson"
)

// checkSpending looks, for each agent, at what could get round its keys' budgets and lists of models.
func (e *exam) checkSpending(ctx context.Context) {
	byAgent := map[string][]*authz.Key{}
	for key := range e.Policy.Keys() {
		if key.Budgeted() || len(modelsOf(key)) > 0 {
			byAgent[key.Agent] = append(byAgent[key.Agent], key)
		}
	}
	for _, agent := range slices.Sorted(maps.Keys(byAgent)) {
		check := "spending of agent " + agent
		if e.config == nil {
			e.skip(check, "the calls that no budget sees")
			continue
		}
		e.checkLimits(check, agent, byAgent[agent], e.modelsOffered(ctx, agent))
	}
}

// modelsOffered returns the gateway's list of an agent's models, or nil. An agent that is still to be
// made could have any, and the gateway lists them all only in the name of one that exists.
func (e *exam) modelsOffered(ctx context.Context, agent string) rawjson.Value {
	params := rawjson.Object{}.With("agentId", rawjson.String(agent)).With("includeDetails", rawjson.Bool(true))
	existing := slices.Collect(e.agents.Get("agents").Items())
	isAgent := func(other rawjson.Value) bool { return other.Get("id").Text() == agent }
	if len(existing) > 0 && !slices.ContainsFunc(existing, isAgent) {
		params = params.With("agentId", existing[0].Get("id")).With("view", rawjson.String("all"))
	}
	listing, _ := e.Gateway.Call(ctx, "models.list", params) // after a failure, no model counts as reading pictures
	return listing.Get("models")
}

// modelsOf returns the models that a key or its rules name.
func modelsOf(key *authz.Key) []string {
	models := slices.Clone(key.Models)
	for _, rule := range key.Users {
		models = append(models, rule.Models...)
	}
	slices.Sort(models)
	return slices.Compact(models)
}

// checkLimits takes the models that the gateway offers the agent, or nil if those are not known.
func (e *exam) checkLimits(check, agent string, keys []*authz.Key, offered rawjson.Value) {
	before := len(e.findings)
	catalog := map[string]rawjson.Value{}
	for model := range offered.Items() {
		catalog[model.Get("provider").Text()+"/"+model.Get("id").Text()] = model
	}
	var runnable []string // by a key with a budget
	for _, key := range keys {
		for _, model := range modelsOf(key) {
			if offered != nil && catalog[model] == nil {
				const problem = "the key %q lists the model %s, which the gateway does not offer this agent"
				e.add(check, Fail, fmt.Sprintf(problem, key.Name, model),
					"use a name from `openclaw models list`, and have it in the agent's modelPolicy.allow if that is set")
			}
		}
		if key.Budgeted() {
			runnable = append(runnable, modelsOf(key)...)
		}
		if key.Budgeted() && key.Models == nil {
			runnable = append(runnable, e.primaryOf(agent))
			runnable = append(runnable, e.inherited(agent, "modelPolicy.allow").Texts()...)
		}
	}
	slices.Sort(runnable)
	runnable = slices.Compact(runnable)
	if slices.ContainsFunc(keys, (*authz.Key).Budgeted) {
		e.checkUnseenCalls(check, agent, runnable, catalog)
		e.checkPrices(check, runnable)
	}
	e.checkOtherModels(check, agent, keys)
	if len(e.findings) == before {
		e.add(check, OK, "nothing in its settings gets round its keys' budgets or models", "")
	}
}

// inherited returns an agent's own setting, or else that of all agents.
func (e *exam) inherited(agent, path string) rawjson.Value {
	if own := e.setting(entryOf(agent) + "." + path); own != nil {
		return own
	}
	return e.setting("agents.defaults." + path)
}

func (e *exam) primaryOf(agent string) string {
	model := e.inherited(agent, "model")
	return cmp.Or(model.Text(), model.Get("primary").Text())
}

// checkUnseenCalls asks for the settings that stop the model calls which are in no person's transcript.
func (e *exam) checkUnseenCalls(check, agent string, runnable []string, catalog map[string]rawjson.Value) {
	const free = ", which no budget counts or stops"
	at := entryOf(agent)
	if string(e.inherited(agent, "utilityModel")) != `""` {
		e.ask(check, Fail, "its utility model may write a recap around each turn"+free, set(at+".utilityModel", `""`))
	}
	if e.setting("skills.workshop.autonomous.mode").Text() != "off" {
		e.ask(check, Fail, "it reviews its skills every week"+free, set("skills.workshop.autonomous.mode", `"off"`))
	}
	if slices.ContainsFunc(runnable, func(model string) bool { return !slices.Contains(catalog[model].Get("input").Texts(), "image") }) {
		e.turnOff(check, "tools.media.image.enabled", "another model may describe each picture for one that reads only text"+free)
	}
	if !e.hasMemoryPlugin() {
		return
	}
	if e.hasOnePerson(agent) { // among several people, these are asked for already
		e.turnOff(check, flushSwitch, "it writes notes before it compacts a conversation"+free)
		e.turnOff(check, dreamingSwitch, "it dreams every night"+free)
	}
	searches := e.hasEveryTool(at) && e.hasOnePerson(agent) || slices.Contains(e.tools(at), "memory_search")
	if searches && e.setting(at+".memory.search.provider").Text() != "none" {
		e.ask(check, Fail, "a search of its notes asks for embeddings"+free, set(at+".memory.search.provider", `"none"`))
	}
}

// checkPrices names the models that the config describes with no price, and those that a running sidecar has met.
func (e *exam) checkPrices(check string, runnable []string) {
	for _, name := range runnable {
		provider, id, _ := strings.Cut(name, "/")
		for model := range e.setting("models.providers").Get(provider).Get("models").Items() {
			cost := model.Get("cost")
			isFree := func(part string) bool { return strings.Trim(string(cost.Get(part)), "0.") == "" }
			if model.Get("id").Text() == id && isFree("input") && isFree("output") {
				e.warnOfNoPrice(check, name)
			}
		}
	}
}

func (e *exam) warnOfNoPrice(check, model string) {
	e.add(check, Warn, fmt.Sprintf("the model %.200q has no price, so its tokens are charged $100 a million", model),
		`in models.providers, give it dollars for a million tokens, however few: "cost": {"input": 1, "output": 5}`)
}

// checkOtherModels names what could run a model that is not on a key's list.
func (e *exam) checkOtherModels(check, agent string, keys []*authz.Key) {
	isUnlisted := func(model string) bool {
		return slices.ContainsFunc(keys, func(key *authz.Key) bool {
			lacks := func(rule authz.UserRule) bool { return rule.Models != nil && !slices.Contains(rule.Models, model) }
			return key.Models != nil && !slices.Contains(key.Models, model) || slices.ContainsFunc(key.Users, lacks)
		})
	}
	at := entryOf(agent)
	if fallbacks := e.inherited(agent, "model").Get("fallbacks").Texts(); slices.ContainsFunc(fallbacks, isUnlisted) {
		kept := rawjson.Strings(slices.DeleteFunc(slices.Clone(fallbacks), isUnlisted))
		e.ask(check, Warn, fmt.Sprintf("when a model fails, the gateway may fall back to one that a key does not list: %.200q", fallbacks),
			setting{path: at + ".model.primary", value: rawjson.String(e.primaryOf(agent))},
			setting{path: at + ".model.fallbacks", value: kept})
	}
	for _, path := range []string{"utilityModel", "compaction.model", "imageModel", "subagents.model"} {
		chosen := e.inherited(agent, path)
		if model := cmp.Or(chosen.Text(), chosen.Get("primary").Text()); model != "" && isUnlisted(model) {
			e.add(check, Warn, fmt.Sprintf("its %s is %.200q, which a key does not list", path, model),
				"list it, or choose one that is listed")
		}
	}
	if slices.Contains(e.tools(at), "sessions_spawn") && isUnlisted("") {
		e.add(check, Warn, "its tool sessions_spawn can start a sub-agent on any model that the gateway allows it",
			"remove that tool, or list only the key's models in "+at+".modelPolicy.allow")
	}
}
