package policyfile

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// Block puts a rule that blocks a user before a key's other rules.
func Block(key, user string) Edit {
	return Edit{change: func(doc *document) error {
		entry, err := doc.findToChange(key)
		if err != nil {
			return err
		}
		rule := &yaml.Node{Kind: yaml.MappingNode, Style: yaml.FlowStyle}
		rule.Content = []*yaml.Node{scalar("match"), scalar(user), scalar("blocked"), Bool("", true).Value}
		users := usersOf(entry)
		rules := rulesIn(users)
		switch {
		case len(rules) > 0 && blocks(rules[0], user):
			return nil
		case len(rules) == 0 || !inBlock(users):
			return setRules(doc, key, slices.Concat([]*yaml.Node{rule}, rules))
		}
		first := doc.dashLine(rules[0])
		above := first - 1
		for strings.HasPrefix(strings.TrimSpace(doc.line(above)), "#") { // such a comment is the first rule's
			above--
		}
		doc.insertLines(above, doc.indentOfLine(first)+"- "+inline(rule)+"\n")
		users.Content = slices.Insert(users.Content, 0, rule)
		return nil
	}}
}

// ErrNoBlock says that no rule blocks a user by their name.
var ErrNoBlock = errors.New("no rule of that key blocks a user by that very name: `methodgate key show` lists its rules")

// Unblock removes the rule that blocks a user by their name. One that has limits too keeps those.
func Unblock(key, user string) Edit {
	return Edit{change: func(doc *document) error {
		entry, err := doc.findToChange(key)
		if err != nil {
			return err
		}
		users := usersOf(entry)
		rules := slices.Clone(rulesIn(users))
		i := slices.IndexFunc(rules, func(rule *yaml.Node) bool { return blocks(rule, user) })
		if signIn, _ := member(entry, "sign_in"); i < 0 && signIn != nil { // an address, in any letter case
			i = slices.IndexFunc(rules, func(rule *yaml.Node) bool {
				_, match := member(rule, "match")
				return match != nil && strings.EqualFold(match.Value, user) && blocks(rule, match.Value)
			})
		}
		if i < 0 {
			return ErrNoBlock
		}
		const matchAndBlocked = 4
		switch rule := rules[i]; {
		case len(rule.Content) > matchAndBlocked && users.Kind != yaml.AliasNode:
			doc.changeField(rule, Field{Name: "blocked"})
			doc.setInTree(rule, Field{Name: "blocked"})
		case len(rule.Content) > matchAndBlocked:
			return errLayout
		case len(rules) > 1 && inBlock(users):
			doc.removeInBlock(rule)
			users.Content = slices.Delete(rules, i, i+1)
		default:
			return setRules(doc, key, slices.Delete(rules, i, i+1))
		}
		return nil
	}}
}

func rulesIn(users *yaml.Node) []*yaml.Node {
	if users == nil {
		return nil
	}
	return cmp.Or(users.Alias, users).Content
}

func inBlock(list *yaml.Node) bool { return list.Kind == yaml.SequenceNode && !isFlow(list) }

func blocks(rule *yaml.Node, user string) bool {
	_, match := member(rule, "match")
	_, blocked := member(rule, "blocked")
	return match != nil && blocked != nil && match.Value == user && strings.EqualFold(blocked.Value, "true")
}

func setRules(doc *document, key string, rules []*yaml.Node) error {
	users := Field{Name: "users"}
	if len(rules) > 0 {
		users.Value = &yaml.Node{Kind: yaml.SequenceNode, Style: yaml.FlowStyle, Content: rules}
	}
	return Set(key, Entry{users}).change(doc)
}
