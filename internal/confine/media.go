package confine

import (
	"net/url"
	"strings"

	"methodgate/authz"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
)

// NotOwnFile is the same whether there is no such file, or it is another's.
func NotOwnFile() *refusal.Refusal {
	return refusal.Forbid(authz.OutsidePerson, "no conversation of yours by that name has this file").By(Rule)
}

// IsUpload reports whether a source is the gateway's name for a file that was sent in a chat.
func IsUpload(source string) bool {
	escaped, found := strings.CutPrefix(source, "media://inbound/")
	name, err := url.PathUnescape(escaped)
	return found && err == nil && name != "" && name[0] != '.' && !strings.ContainsAny(name, `/\`)
}

// isStagedUpload reports whether a path leads into a folder of the workspace to which the gateway copies what
// comes with a picture. Those stay when their sender's key is revoked, and nothing says whose they are.
func isStagedUpload(path string) bool {
	return strings.Contains(strings.ToLower(path), "openclaw-staged-")
}

// ownFiles leaves in a list of files those that the caller may open.
func (c *Confinement) ownFiles(files rawjson.Value) rawjson.Value {
	if !files.IsArray() {
		return nil
	}
	return files.Filter(func(file rawjson.Value) bool { return !c.IsPerson() || !isStagedUpload(file.Get("path").Text()) })
}

// CheckUpload returns the gateway's key for a session of the caller's, if a file was sent in it. Its
// error is a [*refusal.Refusal], or says why the gateway cannot tell.
//
// The gateway keeps all uploads in one folder, and serves any of them, or any file of a workspace,
// for any session. Only the message that brought a file says whose it is, in a field that no client writes.
func (c *Confinement) CheckUpload(session, source string, ask Asker) (sessionKey string, err error) {
	const pageSize, maxPages = 200, 50
	sessionKey, ok := c.SessionKey(session)
	if !ok || !IsUpload(source) {
		return "", NotOwnFile()
	}
	if _, err := c.CheckSessions(&Checked{Narrow: []string{sessionKey}}, ask); err != nil {
		return "", err
	}
	params := rawjson.Object{}.With("sessionKey", rawjson.String(sessionKey)).With("limit", rawjson.Int(pageSize))
	params = params.With("maxChars", rawjson.Int(1))
	for range maxPages {
		answer, err := ask("chat.history", params)
		if err != nil {
			return "", err
		}
		page := answer.Pick("messages", "pendingInputs", "hasMore", "nextOffset")
		for pending := range page.Get("pendingInputs").Get("items").Items() {
			if hasUpload(pending.Get("message"), source) {
				return sessionKey, nil
			}
		}
		for message := range page.Get("messages").Items() {
			if hasUpload(message, source) {
				return sessionKey, nil
			}
		}
		if !page.Get("hasMore").IsTrue() {
			break
		}
		params = params.With("offset", rawjson.Int(page.Get("nextOffset").Int()))
	}
	return "", NotOwnFile()
}

func hasUpload(message rawjson.Value, source string) bool {
	fields := message.Pick("role", "__openclaw")
	for file := range fields.Get("__openclaw").Get("media").Items() {
		if fields.Get("role").Text() == "user" && file.Get("url").Text() == source {
			return true
		}
	}
	return false
}

// Settings returns the Control UI's settings without what they say of the default agent, or of plugins.
func (c *Confinement) Settings(gateways rawjson.Value) rawjson.Value {
	own := gateways.Pick("basePath", "serverVersion", "serverBuildId", "embedSandbox", "allowExternalEmbedUrls", "seamColor",
		"environment", "terminalEnabled") // the UI reloads itself if the last is not as its page says
	if own == nil {
		return nil
	}
	// The only plugin that it is told of is the sidecar's, whose script is public.
	for _, feature := range []string{"pluginAssetsRequireAuth", "cliAgentsEnabled", "automaticallyFetchFavicons", "communityInvite"} {
		own = own.With(feature, rawjson.Bool(false))
	}
	return own.With("assistantAgentId", rawjson.String(c.Agent)).Value()
}
