package policyfile

import (
	"time"

	"go.yaml.in/yaml/v3"

	"methodgate/internal/usage/quota"
)

// TopUp adds a top-up to a key, for one of its users or else for the key itself. It drops those whose periods are all over.
func TopUp(key, user string, given quota.TopUp) Edit {
	const longestPeriod = 32 * 24 * time.Hour
	return Edit{change: func(doc *document) error {
		entry, err := doc.findToChange(key)
		if err != nil {
			return err
		}

		list := &yaml.Node{Kind: yaml.SequenceNode, Style: yaml.FlowStyle}
		_, earlier := member(entry, "top_ups")
		for _, item := range rulesIn(earlier) {
			if _, written := member(item, "at"); written != nil {
				if at, err := time.Parse(time.RFC3339, written.Value); err == nil && given.At.Sub(at) > longestPeriod {
					continue
				}
			}
			list.Content = append(list.Content, item)
		}

		added := &yaml.Node{Kind: yaml.MappingNode, Style: yaml.FlowStyle}
		if user != "" {
			added.Content = append(added.Content, scalar("user"), scalar(user))
		}
		added.Content = append(added.Content, scalar("amount"), scalar(given.String()))
		added.Content = append(added.Content, scalar("at"), scalar(given.At.UTC().Format(time.RFC3339)))
		list.Content = append(list.Content, added)
		return Set(key, Entry{{Name: "top_ups", Value: list}}).change(doc)
	}}
}
