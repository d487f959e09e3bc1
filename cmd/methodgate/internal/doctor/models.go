package doctor

import (
	"context"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"methodgate/authz"
	"methodgate/internal/rawjson"
	"methodgate/internal/upstream/safety"
)

// checkModels names the models that an agent's keys list and cannot run, and those that have no price.
func (e *exam) checkModels(ctx context.Context, check string, keys []*authz.Key) {
	var offered, charged []string
	if slices.ContainsFunc(keys, func(key *authz.Key) bool { return len(key.AllModels()) > 0 }) {
		offered = e.modelsOffered(ctx, keys[0].Agent)
	}
	for _, key := range keys {
		for _, model := range key.AllModels() {
			if offered != nil && !slices.Contains(offered, model) {
				const problem = "the key %q lists the model %s, which the gateway does not offer this agent"
				const fix = "use a name from `openclaw models list`, and have it in the agent's modelPolicy.allow if that is set"
				e.add(check, Fail, fmt.Sprintf(problem, key.Name, model), fix)
			}
		}
		if key.AllBudgets().HasDollars() {
			charged = append(charged, safety.Runnable(e.snapshot, e.Policy, key)...)
		}
	}
	slices.Sort(charged)
	for _, model := range slices.Compact(charged) {
		// A model that the config does not define has the price in the gateway's own catalogue, which no method tells.
		provider, _, _ := strings.Cut(model, "/")
		if e.snapshot.Definition(model) != nil && e.snapshot.WrittenCost(model).Get("input") == nil && !e.reportsCosts(provider) {
			e.warnOfNoPrice(check, model)
		}
	}
}

// reportsCosts reports whether a provider is known to send the cost of each call. OpenRouter does, under any name.
func (e *exam) reportsCosts(provider string) bool {
	address, err := url.Parse(e.snapshot.Get("models.providers").Get(provider).Get("baseUrl").Text())
	return provider == "openrouter" || err == nil && address.Hostname() == "openrouter.ai"
}

// modelsOffered returns the names of an agent's models, or nil if the gateway does not say. An agent that is
// still to be made could have any, and the gateway lists them all only in the name of one that exists.
func (e *exam) modelsOffered(ctx context.Context, agent string) []string {
	params := rawjson.Object{}.With("agentId", rawjson.String(agent))
	if e.snapshot.Running(agent) == nil {
		params = params.With("agentId", e.snapshot.Agents.Get("defaultId")).With("view", rawjson.String("all"))
	}
	listing, err := e.Gateway.Call(ctx, "models.list", params)
	if err != nil {
		return nil
	}
	names := []string{}
	for model := range listing.Get("models").Items() {
		names = append(names, model.Get("provider").Text()+"/"+model.Get("id").Text())
	}
	return names
}

func (e *exam) warnOfNoPrice(check, model string) {
	const problem = "the model %.200q has no price: unless its provider reports each cost, a budget in dollars stops it after one run"
	e.add(check, Warn, fmt.Sprintf(problem, model),
		`in models.providers, give it dollars for a million tokens, or 0 if it is free: "cost": {"input": 1, "output": 5}`)
}
