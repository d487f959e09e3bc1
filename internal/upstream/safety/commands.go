package safety

import (
	"slices"
	"strings"

	"methodgate/internal/rawjson"
)

// A list of senders has texts and numbers. A number is an account's id on any channel.

// claimable reports whether a key can pass for a sender. It chooses its own client id.
func claimable(sender rawjson.Value) bool {
	name := strings.TrimPrefix(strings.ToLower(strings.TrimSpace(sender.Text())), "webchat:")
	clientIDs := []string{"*", "cli", "test", "webchat", "webchat-ui", "gateway-client", "node-host", "fingerprint"}
	return slices.Contains(clientIDs, name) || strings.HasPrefix(name, "openclaw-")
}

// isOfNoChannel reports whether an owner puts the list in force for a key's messages too.
func isOfNoChannel(owner rawjson.Value) bool {
	name := strings.TrimSpace(owner.Text())
	return !owner.IsString() || name != "" && !strings.Contains(name, ":")
}

// commands wants slash commands left to admins and listed owners. That is also all that keeps a key
// from /model, and from commands such as /btw, whose usage the gateway does not report.
func (c *checker) commands() {
	const problem = "slash commands in a message can change every agent's settings, choose any model, and run it uncounted"
	// An entry of allowFrom that applies to a sender takes the place of ownerAllowFrom.
	allowFrom := c.Get("commands.allowFrom").Object()
	for _, entry := range allowFrom {
		channel := strings.ToLower(strings.TrimSpace(string(entry.Name)))
		senders := slices.Collect(entry.Value.Items())
		if (channel == "*" || channel == "webchat") && slices.ContainsFunc(senders, claimable) {
			narrowed := rawjson.Array(slices.DeleteFunc(senders, claimable))
			fix := Change{Path: At("commands.allowFrom").Child(string(entry.Name)), Value: narrowed}
			c.unsafe(problem+", since commands.allowFrom lets a key in", fix)
		}
	}
	owners := slices.Collect(c.Get("commands.ownerAllowFrom").Items())
	coversKeys := slices.ContainsFunc(owners, isOfNoChannel) || allowFrom.Get("*").IsArray()
	if coversKeys && !slices.ContainsFunc(owners, claimable) {
		return
	}
	owners = slices.DeleteFunc(owners, claimable)
	if !slices.ContainsFunc(owners, isOfNoChannel) {
		owners = append(owners, rawjson.String("nobody"))
	}
	c.unsafe(problem, Change{Path: At("commands.ownerAllowFrom"), Value: rawjson.Array(owners)})
}
