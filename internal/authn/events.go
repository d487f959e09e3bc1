package authn

import (
	"cmp"
	"slices"
	"strings"

	"methodgate/authz"
	"methodgate/internal/confine"
	"methodgate/internal/confine/targets"
	"methodgate/internal/rawjson"
)

// IsFiltered reports whether the caller gets less than the gateway sends.
func (c *Caller) IsFiltered() bool {
	return c.Who.Key != nil && (c.Who.Key.FiltersEvents() || c.Redaction != confine.Redaction{})
}

// Receives reports whether an event may reach a caller who has a key, by the key's lists and its pins. envelope
// is called only for a key with pins. A confinement filters further.
func (c *Caller) Receives(name []byte, envelope func() rawjson.Object) bool {
	key := c.Who.Key
	if !key.Receives(name) {
		return false
	}
	if key.Pins() == nil || targets.AudienceOf(name) != targets.Own {
		return true
	}
	sessionKey := envelope().Get("payload").Get("sessionKey").Text()
	return slices.ContainsFunc(key.Pins(), func(pin authz.Pin) bool { return c.isAt(pin, sessionKey) })
}

// isAt reports whether a session key of the gateway's names the pinned session, once the caller's confinement is applied.
func (c *Caller) isAt(pin authz.Pin, sessionKey string) bool {
	head := "agent:" + cmp.Or(pin.Agent, c.DefaultAgent) + ":"
	switch {
	case pin.Session == "":
		return strings.HasPrefix(sessionKey, strings.ToLower(head))
	case c.Confinement != nil:
		pinned, ok := c.Confinement.SessionKey(pin.Session)
		return ok && strings.EqualFold(sessionKey, pinned)
	case pin.Session == "main":
		return strings.EqualFold(sessionKey, head+cmp.Or(c.MainSession, "main"))
	}
	return strings.EqualFold(sessionKey, pin.Session) || strings.EqualFold(sessionKey, head+pin.Session)
}
