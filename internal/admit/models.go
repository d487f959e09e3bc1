package admit

import (
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"methodgate/internal/authn"
	"methodgate/internal/confine"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
)

// A message on the socket cannot name its model: it runs on its session's. So a session that has
// another one than the caller's, or does not exist yet, is given the first of theirs beforehand.
func (g *Gate) setModel(ctx context.Context, caller *authn.Caller, sessionKey string, row rawjson.Object) *refusal.Refusal {
	if caller.Confinement.RunsOwnModel(row) {
		return nil
	}
	model := caller.Confinement.Models[0]
	answer, err := g.patch(ctx, sessionKey, rawjson.Object{}.With("model", rawjson.String(model)))
	if err == nil && caller.Confinement.RunsOwnModel(answer.Get("resolved").Object()) {
		return nil
	}
	g.config.Report.ModelUnset(model, err)
	const message = "the gateway does not let this session run the key's first model; methodgate's log tells the owner why"
	return refusal.Postpone(report.GatewayRefused, message).By("key models")
}

// Providers returns those of the models that a confined caller can run.
func (g *Gate) Providers(ctx context.Context, caller *authn.Caller) (providers []string, err error) {
	for _, model := range caller.Confinement.Models {
		provider, _, _ := strings.Cut(model, "/")
		providers = append(providers, provider)
	}
	if providers == nil {
		slot := g.slots.take(ctx, slotOwner{holder: caller.Holder()}, ctx.Done())
		if slot == nil {
			return nil, context.Cause(ctx)
		}
		defer slot.release()
		var listing rawjson.Value
		listing, err = g.asker(ctx)("models.list", rawjson.Object{}.With("agentId", rawjson.String(caller.Confinement.Agent)))
		for model := range listing.Get("models").Items() {
			providers = append(providers, model.Get("provider").Text())
		}
	}
	slices.Sort(providers)
	return slices.Compact(providers), err
}

// sessionLocks keeps a message and a deletion from being on their way to one session at once. The
// message could otherwise find the session gone, and make it anew with the agent's default model.
type sessionLocks struct {
	mu   sync.Mutex
	held map[string]int // by session key: how many messages, or less than 0 for deletions
}

const (
	forMessage  = 1
	forDeletion = -1
)

// lock returns what undoes it, or a refusal. That happens by itself if no answer comes.
func (p *sessionLocks) lock(sessionKey string, kind int) (unlock func(), refused *refusal.Refusal) {
	sessionKey = strings.ToLower(strings.TrimSpace(strings.Trim(sessionKey, "\ufeff")))
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.held[sessionKey]*kind < 0 {
		const message = "this session is being written to and deleted at once; try again"
		return nil, refusal.Postpone(confine.OutsideModels, message).By("key models")
	}
	p.held[sessionKey] += kind
	once := sync.OnceFunc(func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.held[sessionKey] -= kind
		if p.held[sessionKey] == 0 {
			delete(p.held, sessionKey)
		}
	})
	timer := time.AfterFunc(2*time.Minute, once)
	return func() {
		timer.Stop()
		once()
	}, nil
}
