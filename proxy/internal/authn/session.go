package authn

import (
	"context"

	"methodgate/frames"
	"methodgate/internal/rawjson"
	"methodgate/internal/upstream"
)

// CheckSession asks the gateway whether a confined caller may run in a session, read
// files through it or fork it. Its errors are those of confine's CheckSession.
func (c *Caller) CheckSession(ctx context.Context, gateway *upstream.Gateway, sessionKey string) error {
	who := func() frames.Identity { return gateway.Identity(c.Who.Key, c.Policy) }
	return c.Confinement.CheckSession(sessionKey, func(method string, params rawjson.Object) (rawjson.Value, error) {
		return gateway.Ask(ctx, who, method, params)
	})
}
