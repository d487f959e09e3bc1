package confine

import (
	"regexp"
	"slices"
	"strings"

	"methodgate/internal/confine/targets"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
)

// The gateway looks a short id or a slug up among all of the agent's sessions, and says so
// if several match. A slug is a title, and would tell whether anybody else has that title. So
// among people the gateway gets no slug, and the sidecar looks among the caller's own sessions.

const (
	maxCandidates = 10 // as at the gateway
	maxSlugBytes  = 48
)

// takeSlug moves the slug out of a lookup's params.
func (c *Checked) takeSlug() {
	reference := c.Params.Get("reference").Object()
	slug := strings.TrimFunc(reference.Get("slug").Text(), trimmedByJavaScript)
	if slug == "" {
		return
	}
	c.slug = strings.Clone(slug[:min(len(slug), maxSlugBytes+1)]) // a longer one matches nothing either
	c.Params = c.Params.With("reference", reference.Without("slug").Value()).With("allowMissing", rawjson.Bool(true))
}

var (
	betweenWords = regexp.MustCompile(`[^a-z0-9]+`)
	toLastWord   = regexp.MustCompile(`^.*[g-z][a-z0-9]*`) // what follows could be taken for a short id
)

// slugOf returns what stands for a title in the Control UI's addresses.
func slugOf(title string) string {
	words := strings.Trim(betweenWords.ReplaceAllString(strings.ToLower(title), "-"), "-")
	slug := toLastWord.FindString(words)
	return strings.TrimRight(slug[:min(len(slug), maxSlugBytes)], "-")
}

// ownFinding returns the outcome of a lookup, as if the agent had only the caller's sessions.
func (c *Confinement) ownFinding(written rawjson.Value, call Call) (rawjson.Value, *refusal.Refusal) {
	finding := written.Object()
	if finding.Get("key") != nil && c.ownsMention(finding, "key") {
		return written, nil
	}
	own := slices.DeleteFunc(slices.Collect(finding.Get("candidates").Items()), func(candidate rawjson.Value) bool {
		return !c.ownsMention(candidate.Object(), "key")
	})
	if call.slug != "" {
		rows, err := c.ownRows(rawjson.Object{}.With("archived", rawjson.String("all")), c.ask)
		if err != nil {
			return nil, Unreadable()
		}
		own = c.withSlug(rows, call.slug)
	}
	switch {
	case len(own) == 0:
		return nil, notFound()
	case len(own) == 1 && call.Method.Has(targets.Resolves): // chat.startup would have to bring the history too
		return append(rawjson.Object{}.With("ok", rawjson.Bool(true)), own[0].Object()...).Value(), nil
	}
	own = own[:min(len(own), maxCandidates)]
	return rawjson.Object{}.With("ok", rawjson.Bool(false)).With("candidates", rawjson.Array(own)).Value(), nil
}

func (c *Confinement) withSlug(rows []rawjson.Value, slug string) (candidates []rawjson.Value) {
	for _, row := range rows {
		title := c.Unprefix([]byte(row.Get("displayName").Text()))
		if slugOf(string(title)) == slug {
			candidates = append(candidates, row.Pick("key", "agentId", "displayName", "boardFace", "boardPresentation").Value())
		}
	}
	return candidates
}
