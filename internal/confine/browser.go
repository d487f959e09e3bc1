package confine

import (
	"bytes"
	"cmp"
	"regexp"
	"strings"

	"methodgate/authz"
	"methodgate/internal/confine/people"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
)

// Families share a browser. The Control UI keeps drafts, queued messages and transcripts by session
// key, and would send Alice's queue as Bob once he has opened his link there. So no two people's
// sessions have the same key in a browser. The UI's own sessions have random names, and take a
// message only if they exist. Any other name gets a tag of the person's, and takes one only with it.

const tagMarker = "mgp"

var anyTag = regexp.MustCompile(`^(?i:` + tagMarker + `[0-9a-f]{8}-)`)

// InBrowser returns a copy for the Control UI.
func (c *Confinement) InBrowser() *Confinement {
	shown := *c
	shown.inBrowser = true
	if c.IsPerson() {
		shown.tag = tagMarker + c.prefix[len(c.prefix)-8:] + "-"
	}
	return &shown
}

// mayWriteTo reports whether a name that the Control UI sends a message to can only have come
// from this caller. If it is one of the UI's own, the session must exist too.
func (c *Confinement) mayWriteTo(name string) (may, ifItExists bool) {
	name = strings.TrimPrefix(name, c.head)
	if strings.HasPrefix(strings.ToLower(name), people.Dashboard) {
		return true, true
	}
	return anyTag.FindString(name) == c.tag, false
}

var resetCommand = regexp.MustCompile(`^/reset(\s|$)`)

func notInThisBrowser() *refusal.Refusal {
	const message = "this conversation is not yours, or no longer exists; choose Home, or start a new one"
	return refusal.Forbid(authz.OutsidePerson, message).By(Rule)
}

// named gives a row that has no name one, since the Control UI would show its key, with the tag.
func (c *Confinement) named(written rawjson.Value) rawjson.Value {
	if c.tag == "" {
		return written
	}
	row := written.Object()
	key := cmp.Or(row.Get("key").Text(), row.Get("sessionKey").Text())
	name, tagged := strings.CutPrefix(key, c.head+c.prefix+":")
	if !tagged || row.Get("kind") == nil || row.Get("label").Text()+row.Get("displayName").Text() != "" {
		return written
	}
	if c.IsMain(key) {
		name = "Home"
	}
	return row.With("displayName", rawjson.String(name)).Value()
}

// retag replaces the person's prefix in each session key by their tag, or by nothing, in place. colon is as the text writes it.
func (c *Confinement) retag(text []byte, colon string) []byte {
	if !bytes.Contains(text, []byte(c.prefix)) {
		return text
	}
	part := []byte(c.prefix + colon)
	dashboard := []byte(strings.TrimSuffix(people.Dashboard, ":") + colon)
	out, rest, found := bytes.Cut(text, part)
	for found {
		if !bytes.HasSuffix(out, dashboard) {
			out = append(out, c.tag...) // which is shorter than the prefix
		}
		var before []byte
		before, rest, found = bytes.Cut(rest, part)
		out = append(out, before...)
	}
	return out
}

// UnprefixLinks is [Confinement.Unprefix] for the keys in URLs, from which the Control UI takes a
// file's session. A URL with a ticket must keep its prefix, since the ticket signs that.
func (c *Confinement) UnprefixLinks(text []byte) []byte {
	if c.tag == "" {
		return text
	}
	return c.retag(text, "%3A")
}
