package doctor

import (
	"context"
	"fmt"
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
		if key.Budgeted() {
			charged = append(charged, safety.Runnable(e.snapshot, e.Policy, key)...)
		}
	}
	slices.Sort(charged)
	for _, model := range slices.Compact(charged) {
		definition := e.snapshot.Definition(model)
		isFree := func(part string) bool { return strings.Trim(string(definition.Get("cost").Get(part)), "0.") == "" }
		if definition != nil && isFree("input") && isFree("output") {
			e.warnOfNoPrice(check, model)
		}
	}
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
	e.add(check, Warn, fmt.Sprintf("the model %.200q has no price, so its tokens are charged $100 a million", model),
		`in models.providers, give it dollars for a million tokens, however few: "cost": {"input": 1, "output": 5}`)
}
