package upstream

import (
	"context"
	"strings"

	"methodgate/authz"
)

// NodeApprovalFix is what the owner does about a node that awaits approval.
const NodeApprovalFix = "on the gateway's host, run openclaw nodes pending, and then openclaw nodes approve REQUEST"

// NodesAwaitingApproval returns the names of the keys whose nodes the gateway has let in with no commands, or without
// some new ones. That is so for a new key, and for every node's key after a change of the gateway's token.
func (g *Gateway) NodesAwaitingApproval(ctx context.Context) (keys []string, err error) {
	listing, err := g.Call(ctx, "node.list", nil)
	waiting := map[string]bool{}
	for node := range listing.Get("nodes").Items() {
		waiting[node.Get("nodeId").Text()] = strings.HasPrefix(node.Get("approvalState").Text(), "pending")
	}
	policy := g.Policy()
	for key := range policy.Keys() {
		if key.Role == authz.Node && waiting[g.Identity(key, policy).DeviceID()] {
			keys = append(keys, key.Name)
		}
	}
	return keys, err
}
