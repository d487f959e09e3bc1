package standin

// Settings returns the answer of a gateway whose settings keep the agents shop and family in, for
// any kind of key. It is empty for a method that tells nothing of settings.
func Settings(method string) string {
	const agent = `{"skills":[],"tools":{"allow":["read"],"fs":{"workspaceOnly":true}},` +
		`"memory":{"search":{"rememberAcrossConversations":false}}}`
	const config = `{"agents":{"defaults":{"utilityModel":""},"entries":{"shop":` + agent + `,"family":` + agent + `}},` +
		`"commands":{"ownerAllowFrom":["nobody"]},"plugins":{"enabled":false},"session":{"notifyOnCreate":false},` +
		`"skills":{"workshop":{"autonomous":{"mode":"off"}}},"tools":{"media":{"image":{"enabled":false}}}}`
	switch method {
	case "config.get":
		return `{"valid":true,"configRevisionHash":"1","appliedConfigHash":"1","config":` + config + `}`
	case "agents.list":
		return `{"defaultId":"main","agents":[{"id":"main","workspace":"/w"},{"id":"shop","workspace":"/w/shop"},` +
			`{"id":"family","workspace":"/w/family"}]}`
	case "plugins.list":
		return `{"plugins":[]}`
	}
	return ""
}
