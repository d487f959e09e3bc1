package authz

import (
	_ "embed" // for the table
	"regexp"
	"slices"
	"strings"
	"sync"

	"methodgate/internal/rawjson"
	"methodgate/internal/tsv"
)

//go:embed params.tsv
var paramTable string

// twinFields are fields of a method that have the same effect, so that one could get round a rule for another.
type twinFields struct {
	method string // or * for all
	effect string
	fields []string
}

var allTwinFields = sync.OnceValue(func() (all []twinFields) {
	for row := range tsv.Rows(paramTable) {
		if effect, found := strings.CutPrefix(row[1], "twins: "); found {
			all = append(all, twinFields{method: row[0], effect: effect, fields: strings.Fields(row[2])})
		}
	}
	return all
})

// decideTwins refuses a field that has no rule, and could get round one. The params have passed the rules.
func (k *Key) decideTwins(method string, params rawjson.Value) Decision {
	rules := k.params[method]
	ruleFor := func(field string) int {
		return slices.IndexFunc(rules, func(rule paramRule) bool { return rule.outermost() == field })
	}
	for _, twins := range allTwinFields() {
		ruled := slices.IndexFunc(twins.fields, func(field string) bool { return ruleFor(field) >= 0 })
		if ruled < 0 || twins.method != method && twins.method != "*" {
			continue
		}
		rule := rules[ruleFor(twins.fields[ruled])]
		for _, field := range twins.fields {
			value, isOnce := params.Only(field)
			if ruleFor(field) >= 0 || params == nil || isOnce && (value == nil || k.twinIsHarmless(method, field, params)) {
				continue
			}
			message := "params." + field + " could " + twins.effect + ", and so get round this key's rule for " + rule.field +
				": leave it out, or have the owner give it a rule"
			return Decision{Reason: OutsideParams, Message: message, Rule: rule.origin}
		}
	}
	return Decision{Allow: true, Reason: Allowed, Rule: k.origin}
}

var mediaLine = regexp.MustCompile(`(?i)MEDIA\s*:|!\[`) // a picture in Markdown is attached too

// twinIsHarmless reports whether the value of a field with no rule changes nothing that the rules have chosen.
func (k *Key) twinIsHarmless(method, field string, params rawjson.Value) bool {
	value := params.Get(field).Text()
	agent := params.Get("agentId").Text()
	hasAgentRule := slices.ContainsFunc(k.params[method], func(rule paramRule) bool { return rule.field == "agentId" })
	switch field {
	case "message":
		return !mediaLine.MatchString(value)
	case "sessionId": // which confinement drops or refuses
		return k.Agent != ""
	case "sessionTarget":
		return value == "isolated"
	case "agentId":
		return k.Agent != "" || strings.HasPrefix(params.Get("sessionKey").Text()+params.Get("key").Text(), "agent:"+agent+":")
	case "sessionKey", "key":
		namesSession := slices.ContainsFunc(k.params[method], paramRule.namesSession)
		isInAgent := !strings.Contains(strings.ToLower(value), "agent:") || strings.HasPrefix(value, "agent:"+agent+":")
		return hasAgentRule && !namesSession && isInAgent
	}
	return false
}

func (r paramRule) namesSession() bool { return r.field == "sessionKey" || r.field == "key" }
