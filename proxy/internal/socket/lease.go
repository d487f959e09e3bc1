package socket

import (
	"errors"
	"time"

	"methodgate/frames"
	"methodgate/internal/authn"
	"methodgate/internal/report"
	"methodgate/proxy/internal/events"
)

// This file makes a connection an [authn.LeaseHolder], and a person's an [events.Peer].

// Renewed replaces who the connection is.
func (c *connection) Renewed(caller *authn.Caller) {
	client := report.Client{
		Conn:   c.id,
		Addr:   c.addr,
		Device: c.device,
		Key:    caller.Who.Key,
		User:   caller.User.Name,
		Role:   caller.Who.Role,
		Scopes: caller.Scopes,
	}
	view := c.server.config.Gate.View(c.ctx, caller)
	if before := c.access.Swap(&access{Caller: caller, client: client, view: view, account: caller.Holder().Account()}); before != nil {
		c.refreshRing()
	}
}

// Ended closes a connection whose credential no longer makes a caller.
func (c *connection) Ended(cause error) { c.end(revoked(cause)) }

// Caller returns nil until the connection has authenticated.
func (c *connection) Caller() *authn.Caller {
	if access := c.access.Load(); access != nil {
		return access.Caller
	}
	return nil
}

// RememberRun lets the client abort a run whose id the gateway chose.
func (c *connection) RememberRun(id string) { c.confined.rememberRun(id) }

// Idle says that all of the person's runs have been counted.
func (c *connection) Idle() { c.refreshRing() }

// Send writes an event that the person's other connections get too.
func (c *connection) Send(event frames.Message) { c.client.SendShared(event) }

// Drop closes a connection that can no longer be given its events.
func (c *connection) Drop(cause error) {
	switch {
	case errors.Is(cause, events.ErrFeedLost):
		// If the gateway is stopping, its own close frame is on its way, and says more.
		why := &ending{code: statusServiceRestart, message: cause.Error(), reason: report.GatewayDown}
		time.AfterFunc(shortGrace, func() { c.end(why) })
	case errors.Is(cause, report.ErrPanic):
		c.end(internalError())
	default:
		c.Evict(cause)
	}
}
