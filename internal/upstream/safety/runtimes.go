package safety

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"methodgate/authz"
	"methodgate/internal/rawjson"
)

// The gateway chooses a runtime for each model. Only its built-in one keeps to the agent's list of
// tools, and only without Code Mode, in which the model's JavaScript runs in the gateway's process.

// CheckModel is the part of [Check] for a model that a request or a session has chosen. A key with no
// list of models can choose one that the config never mentions. runtime is the session's own, if it has one.
func CheckModel(snapshot Snapshot, policy *authz.Policy, key *authz.Key, model, runtime string) []Finding {
	if key.Trusted {
		return nil
	}
	check := newChecker(snapshot, policy, key)
	if runtime != "" && classOf("runtime", runtime) == "" {
		problem := fmt.Sprintf("one of its sessions has the runtime %.40q, whose own tools obey no list", runtime)
		check.unsafeByHand(check.entry.To("models"), problem, `pin that session's model there, with agentRuntime: {id: "openclaw"}`)
	}
	if model != "" {
		check.model(model)
	}
	return check.findings
}

func (c *checker) runtimes() {
	if kind := c.own("runtime.type").Text(); c.own("runtime") != nil && kind != "embedded" {
		c.unsafe(fmt.Sprintf("it runs as %.40q, whose own tools obey no list", kind), Set(c.entry.To("runtime"), "null"))
	}
	models := slices.Concat(c.runnable(), c.inherited("model").Get("fallbacks").Texts())
	if slices.Contains(c.toolsOf(c.entry), "sessions_spawn") {
		models = append(models, primaryOf(c.inherited("subagents.model")))
	}
	for _, model := range models {
		if model != "" {
			c.model(model)
		}
	}
	if c.primary() == "" { // no model has been judged that would show a switch which is on for all
		c.codeMode("")
	}
}

// primaryOf reads a setting that is a model's name, or an object with it.
func primaryOf(model rawjson.Value) string { return cmp.Or(model.Text(), model.Get("primary").Text()) }

func (c *checker) primary() string {
	return cmp.Or(primaryOf(c.own("model")), primaryOf(c.Get("agents.defaults.model")), primaryOf(c.running.Get("model")))
}

// Runnable returns the models that a key is known to be able to choose.
func Runnable(snapshot Snapshot, policy *authz.Policy, key *authz.Key) []string {
	return newChecker(snapshot, policy, key).runnable()
}

func (c *checker) runnable() []string {
	models := c.key.AllModels()
	if c.key.Models == nil {
		models = append(models, c.primary())
		models = append(models, c.inherited("modelPolicy.allow").Texts()...)
	}
	slices.Sort(models)
	return slices.Compact(models)
}

// modelTables returns the tables of settings by model, the agent's own first.
func (c *checker) modelTables() []rawjson.Object {
	return []rawjson.Object{c.own("models").Object(), c.Get("agents.defaults.models").Object()}
}

// resolve returns provider/id for a name, or "" if the gateway could mean any provider by it.
func (c *checker) resolve(name string) string {
	name = strings.TrimSpace(name)
	for _, entry := range slices.Concat(c.modelTables()...) {
		if strings.EqualFold(strings.TrimSpace(entry.Value.Get("alias").Text()), name) {
			return string(entry.Name)
		}
	}
	if provider, id, found := strings.Cut(name, "/"); found {
		return strings.ToLower(strings.TrimSpace(provider)) + "/" + strings.TrimSpace(id)
	}
	for _, provider := range c.Get("models.providers").Object() {
		if full := string(provider.Name) + "/" + name; c.Definition(full) != nil {
			return full
		}
	}
	return ""
}

// ModelOf returns the provider/id of the model that a key's run would get. chosen is empty if nothing names one.
func ModelOf(snapshot Snapshot, policy *authz.Policy, key *authz.Key, chosen string) string {
	check := newChecker(snapshot, policy, key)
	return check.resolve(cmp.Or(chosen, check.primary()))
}

// Definition returns a model's entry in models.providers, or nil.
func (r Revision) Definition(model string) rawjson.Value {
	return definition(r.Get("models.providers"), model)
}

// WrittenCost returns a model's cost as the owner has written it, or nil.
func (r Revision) WrittenCost(model string) rawjson.Value {
	return definition(r.Providers, model).Get("cost")
}

func definition(providers rawjson.Value, model string) rawjson.Value {
	provider, id, _ := strings.Cut(model, "/")
	for entry := range providers.Get(provider).Get("models").Items() {
		if entry.Get("id").Text() == id {
			return entry
		}
	}
	return nil
}

func (c *checker) model(name string) {
	model := c.resolve(name)
	provider, _, _ := strings.Cut(model, "/")
	policy := c.entry.To("modelPolicy.allow")
	switch {
	case model == "":
		c.unsafeByHand(policy, "the name of one of its models does not say whose that is", "name each as provider/id")
	case classOf("provider", provider) != "":
		problem := fmt.Sprintf("its models of %q run in another program, whose own tools obey no list", provider)
		c.unsafeByHand(policy, problem, "give it only models that the gateway runs itself, such as those of anthropic or openai")
	default:
		c.runtime(model)
		c.codeMode(model)
	}
}

func (c *checker) runtime(model string) {
	runtime := c.runtimeOf(model)
	if classOf("runtime", runtime) != "built-in" {
		pin := Set(c.entry.To("models").Child(model).To("agentRuntime.id"), `"openclaw"`)
		c.unsafe(fmt.Sprintf("its model %.200q runs in %.40q, whose own tools obey no list", model, runtime), pin)
	}
}

// runtimeOf follows the gateway's order: the model's own setting, that of all its provider's models, and then a choice of its own.
func (c *checker) runtimeOf(model string) string {
	provider, id, _ := strings.Cut(model, "/")
	tables := c.modelTables()
	candidates := []rawjson.Value{
		tables[0].Get(model), tables[0].Get(id), tables[1].Get(model), tables[1].Get(id), c.Definition(model),
		tables[0].Get(provider + "/*"), tables[1].Get(provider + "/*"), c.Get("models.providers").Get(provider),
	}
	for _, candidate := range candidates {
		runtime := strings.ToLower(strings.TrimSpace(candidate.Get("agentRuntime").Get("id").Text()))
		if classOf("runtime", runtime) == "chosen" {
			break
		}
		if runtime != "" {
			return runtime
		}
	}
	return c.chosenRuntime(provider)
}

// chosenRuntime returns the runtime that the gateway may choose for a provider's models, if no setting names one.
func (c *checker) chosenRuntime(provider string) string {
	if provider == "openai" && c.mayRun("codex") {
		return "codex"
	}
	program := map[string]string{"anthropic": "claude-cli", "google": "google-gemini-cli"}[provider]
	for _, profile := range c.Get("auth.profiles").Object() {
		if program != "" && strings.EqualFold(profile.Value.Get("provider").Text(), program) {
			return program
		}
	}
	return "openclaw"
}

// codeMode asks for Code Mode to be off for a model, unless it runs in QuickJS.
func (c *checker) codeMode(model string) {
	if c.ownOrGlobal("tools.codeMode.executor").Text() == "quickjs" {
		return
	}
	tables := c.modelTables()
	switches := []rawjson.Value{tables[0].Get(model).Get("codeMode"), c.own("tools.codeMode"), tables[1].Get(model).Get("codeMode")}
	state := rawjson.Value(`"auto"`)
	if global := c.Get("tools.codeMode"); global != nil {
		state = rawjson.Bool(false) // an object with no switch in it is off
		switches = append(switches, global)
	}
	for _, candidate := range slices.Backward(switches) {
		if candidate.Object() != nil {
			candidate = candidate.Get("enabled")
		}
		if candidate != nil {
			state = candidate
		}
	}
	if isFalse(state) || state.Text() == "auto" && !c.prefersCodeMode(model) {
		return
	}
	changes := []Change{Set(c.entry.To("tools.codeMode"), "false")}
	if switches[0] != nil {
		changes = append(changes, Set(c.entry.To("models").Child(model).To("codeMode"), "false"))
	}
	c.unsafe("its model may use Code Mode, which runs the model's JavaScript with the gateway's own rights", changes...)
}

// prefersCodeMode takes a model's name, or provider/* for all of a provider's.
func (c *checker) prefersCodeMode(model string) bool {
	if c.Definition(model).Get("compat").Get("codeMode").Text() == "preferred" {
		return true
	}
	name, isWildcard := strings.CutSuffix(strings.ToLower(model), "*")
	for row := range classes() {
		if row[0] == "code mode" && (strings.HasPrefix(name, row[1]) || isWildcard && strings.HasPrefix(row[1], name)) {
			return true
		}
	}
	return false
}

// adviseOnModels looks at which models the key can choose, and at what could run others in their place.
func (c *checker) adviseOnModels() {
	policy := c.entry.To("modelPolicy.allow")
	if c.key.Models != nil || len(c.inherited("modelPolicy.allow").Texts()) > 0 { // to the gateway, an empty list is no limit
		return
	}
	const problem = "its keys can run any model, on any provider's account"
	primary := cmp.Or(primaryOf(c.own("model")), primaryOf(c.Get("agents.defaults.model")))
	if primary == "" {
		c.adviseByHand(policy, problem, "list the models that they may use in "+policy.String())
		return
	}
	models := []string{primary}
	for _, key := range c.policy.KeysOf(c.key.Agent) {
		models = append(models, key.AllModels()...)
	}
	slices.Sort(models)
	c.advise(problem, Change{Path: policy, Value: rawjson.Strings(slices.Compact(models))})
}
