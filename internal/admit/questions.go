package admit

import (
	"context"
	"errors"

	"methodgate/authz"
	"methodgate/internal/confine"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/internal/upstream"
	"methodgate/internal/upstream/protocol"
)

// Identity returns who a key's connection is to the gateway, and whether it is a person's that gets no questions.
//
// A person's has operator.questions if their agent can ask. It has not always, since a gateway on another host wants
// an approval for a new scope. The gateway checks no owner under that scope, so the client is never told of it.
func (g *Gate) Identity(ctx context.Context, key *authz.Key) (who protocol.Identity, noQuestions bool) {
	policy := g.config.Auth.Policy()
	who = g.config.Gateway.Identity(key, policy)
	if upstream.MayAnswer(key, policy) && g.config.Agents.AsksQuestions(ctx, key.Agent) {
		return upstream.WithQuestions(who), false
	}
	return who, key.Personal()
}

// checkQuestion refuses in the same way whether there is no such question, or it is another's.
func (g *Gate) checkQuestion(ctx context.Context, request *Request, id string) *refusal.Refusal {
	const longestID = 256
	caller := request.Caller
	request.Connection.flush()
	who := upstream.WithQuestions(g.config.Gateway.Identity(caller.Who.Key, caller.Policy))
	record, err := g.config.Gateway.Question(ctx, who, id[:min(len(id), longestID)])
	if why, refused := errors.AsType[*upstream.Rejection](err); err != nil && (!refused || !why.Final()) {
		return refusal.Postpone(report.GatewayDown, "the gateway cannot say now whose this question is; try again").By(confine.Rule)
	}
	if record.Get("id").Text() != id || !caller.Confinement.OwnsQuestion(record) {
		return refusal.New(refusal.NotFound, report.NoQuestion, "You have no such question.").By(confine.Rule)
	}
	return nil
}
