package authz

import "methodgate/internal/confine/targets"

// A Pin is a session, or an agent, to which a key's rules for params hold one of its methods. A key
// that has pins receives the events of no other session.
type Pin struct {
	Agent   string // empty if the rules leave it to the gateway
	Session string // as the rule writes it; empty for all of the agent's
}

// Pins returns the key's. Do not modify the result.
func (k *Key) Pins() []Pin { return k.pins }

func pinsOf(params map[string][]paramRule) (pins []Pin) {
	for method, rules := range params {
		if targets.Lookup([]byte(method)) == nil { // it is not about conversations
			continue
		}
		agents := valuesOf(rules, func(rule paramRule) bool { return rule.field == "agentId" })
		for _, session := range valuesOf(rules, paramRule.namesSession) {
			for _, agent := range agents {
				if pin := (Pin{Agent: agent, Session: session}); pin != (Pin{}) {
					pins = append(pins, pin)
				}
			}
		}
	}
	return pins
}

// valuesOf returns the texts that the chosen rules list, or one empty text if they list none.
func valuesOf(rules []paramRule, chosen func(paramRule) bool) (texts []string) {
	for _, rule := range rules {
		for i := 0; chosen(rule) && i < len(rule.values); i++ {
			texts = append(texts, rule.values[i].Text())
		}
	}
	if texts == nil {
		return []string{""}
	}
	return texts
}
