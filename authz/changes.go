package authz

import "bytes"

// isChange goes by the newest table whatever the profile, since the baseline leaves most methods that only read
// to admins too. A method that is in no table is a change, unless its name says that it reads.
func (p *Policy) isChange(name []byte) bool {
	const privileged = Admin | Pairing | Approvals
	if known := p.newest[string(name)]; known != nil && (!known.operators || known.anyOf == 0 || known.anyOf&^privileged != 0) {
		return false
	}
	switch string(name[bytes.LastIndexByte(name, '.')+1:]) {
	case "get", "list", "status", "history", "inspect", "detect", "plan", "monitors", "listChannelIdentities":
		return false
	case "setupStatus", "waitDecision", "waitUpgrade", "resize":
		return false
	}
	return true
}
