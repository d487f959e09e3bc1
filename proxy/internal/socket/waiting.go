package socket

import (
	"bytes"
	"slices"

	"methodgate/frames"
	"methodgate/internal/admit"
	"methodgate/internal/rawjson"
)

// await has a request wait for its turn on a goroutine of its own, while the client's other requests go on.
// The gate bounds how many there are, and keeps them in their order.
func (p *requestPump) await(ticket *admit.Ticket) {
	p.forward.Flush()
	conn := p.conn
	id := bytes.Clone(p.request.ID)
	envelope := slices.Clone(p.envelope).Without("params").Value().Object() // a copy
	conn.confined.waiting.Add(1)
	go func() {
		defer conn.guard()
		defer ticket.Done()
		defer conn.confined.waiting.Add(-1)
		decision := ticket.Wait()
		if decision.Action == admit.Rewrite {
			sentID, rewritten := conn.confined.open(id, envelope, decision.Plan)
			conn.track(sentID, ticket.Event(), &decision.Grounds, true)
			conn.gateway.SendText(rawjson.Pieces(rewritten).Join())
			return
		}
		if conn.state.Load() == closing {
			return
		}
		if decision.Action == admit.Reply {
			conn.client.SendText(conn.encodeReply(id, decision.Plan))
			return
		}
		conn.client.SendText(frames.AppendError(nil, id, encodeRefusal(decision.Refusal)))
		if isShownInChat(&decision) {
			conn.showInChat(&decision)
		}
	}()
}
