// Package safety judges whether the gateway's settings keep a bound key's agent in: away from other
// agents and from the host, its people apart, and its model calls counted.
//
// [Check] is a pure function, from the settings and a key to a list of findings. The gate refuses a run
// on the first that is unsafe, doctor prints them all, and [Patch] merges their fixes. The rules name what
// is known to be harmless, in harmless.tsv, and take anything else for unsafe.
package safety

import (
	"bytes"
	"slices"

	"methodgate/authz"
	"methodgate/internal/rawjson"
)

// A Snapshot is what the gateway has said of its settings. A nil member is one that it has not answered.
type Snapshot struct {
	Revision
	Inventory
}

// A Revision is one version of the gateway's config file, as config.get describes it.
type Revision struct {
	Hash        string // empty if the file is invalid
	AppliedHash string // of the revision in force, which may be another
	Path        string
	Config      rawjson.Value // nil if the file is invalid
	Providers   rawjson.Value // models.providers as it is written, with no defaults filled in
	Includes    []Path        // the parts that are in files of their own
}

// ParseRevision reads the answer to config.get. The result does not share its memory.
func ParseRevision(answer rawjson.Value) Revision {
	fields := answer.Pick("valid", "configRevisionHash", "appliedConfigHash", "path", "config", "sourceConfig", "includeProvenance")
	revision := Revision{AppliedHash: fields.Get("appliedConfigHash").Text(), Path: fields.Get("path").Text()}
	if !fields.Get("valid").IsTrue() {
		return revision
	}
	revision.Hash = fields.Get("configRevisionHash").Text()
	revision.Config = bytes.Clone(fields.Get("config"))
	revision.Providers = bytes.Clone(valueAt(fields.Get("sourceConfig"), At("models.providers")))
	for include := range fields.Get("includeProvenance").Items() {
		revision.Includes = append(revision.Includes, include.Get("path").Texts())
	}
	return revision
}

// Get returns the value at a path with dots, or nil.
func (r Revision) Get(path string) rawjson.Value { return valueAt(r.Config, At(path)) }

// An Inventory is what the running gateway has, which its config does not tell.
type Inventory struct {
	Agents  rawjson.Value // the answer to agents.list
	Plugins rawjson.Value // to plugins.list
	Models  rawjson.Value // to models.list; asked for only under a budget
}

// TakeInventory asks the gateway. Where an answer is missing, it returns the others with the error.
func TakeInventory(call func(method string, params rawjson.Object) (rawjson.Value, error), policy *authz.Policy) (Inventory, error) {
	agents, err := call("agents.list", nil)
	if err != nil {
		return Inventory{}, err
	}
	inventory := Inventory{Agents: agents}
	inventory.Plugins, err = call("plugins.list", nil)
	if err != nil || !slices.ContainsFunc(slices.Collect(policy.Keys()), (*authz.Key).Budgeted) {
		return inventory, err
	}
	params := rawjson.Object{}.With("agentId", agents.Get("defaultId"))
	params = params.With("view", rawjson.String("all")).With("includeDetails", rawjson.Bool(true))
	inventory.Models, err = call("models.list", params)
	return inventory, err
}

// A Topic says which promise a finding is about.
type Topic string

// The topics.
const (
	Agent    Topic = "agent"    // it stays away from other agents and from the host
	People   Topic = "people"   // nothing of one reaches another
	Spending Topic = "spending" // every model call is counted
)

// A Finding is one thing to change. It holds no secret.
type Finding struct {
	Topic   Topic
	Unsafe  bool   // the key's runs are refused; otherwise it is advice
	Setting string // the one at fault, with dots
	Problem string
	Fix     string
	Changes []Change // that make the fix; none if the owner must decide
}

func (f Finding) Error() string { return f.Setting + ": " + f.Problem + "; to fix it, " + f.Fix }

// Applies reports whether a key's runs depend on the check.
func Applies(key *authz.Key) bool {
	return Confines(key) || key.Agent != "" && key.Trusted && (key.Budgeted() || len(key.AllModels()) > 0)
}

// Confines reports whether the whole check holds for a key. Of a trusted key it asks only that
// slash commands be off, and only if they could get round its budget or its models.
func Confines(key *authz.Key) bool { return key.Agent != "" && !key.Trusted && !key.MeetsOthersNotes() }

// Check returns what is to change before a key's agent is safe, and then advice.
func Check(snapshot Snapshot, policy *authz.Policy, key *authz.Key) []Finding {
	check := newChecker(snapshot, policy, key)
	if key.Trusted {
		check.topic = Spending
		check.commands()
		return check.findings
	}
	if !check.isJudgeable() {
		return check.findings
	}
	check.existence()
	check.tools()
	check.folders()
	check.fields()
	check.commands()
	check.runtimes()
	check.plugins()
	check.memory()
	check.topic = People
	check.people()
	check.topic = Spending
	check.spending()
	check.topic = Agent
	check.advice()
	return check.findings
}

// FirstUnsafe returns the first finding for which runs are refused, or nil.
func FirstUnsafe(findings []Finding) *Finding {
	if i := slices.IndexFunc(findings, func(f Finding) bool { return f.Unsafe }); i >= 0 {
		return &findings[i]
	}
	return nil
}
