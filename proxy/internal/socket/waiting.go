package socket

import (
	"bytes"
	"sync"

	"methodgate/frames"
	"methodgate/internal/admit"
	"methodgate/internal/rawjson"
	"methodgate/internal/report"
)

// A line has the runs of one connection that wait for a place under a budget. They wait on a
// goroutine of their own, and in their order, while the client's other requests go on.
type line struct {
	mu      sync.Mutex
	waiting []*waiter // the first stays until it has been sent
}

// A waiter is a request with its own copy of all that it needs.
type waiter struct {
	pass     *admit.Pass
	envelope rawjson.Object // without the params
	event    report.Event
}

// takes reports whether a request must go through the line: one that has a place must not overtake others.
func (l *line) takes(pass *admit.Pass) bool {
	if !pass.Runs || !pass.Budgeted() {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.waiting) > 0 || pass.Waits()
}

// wait puts a request in the connection's line. The ledger bounds that.
func (c *connection) wait(pass *admit.Pass, envelope rawjson.Object, event report.Event) {
	pass.Detach()
	event.Method = bytes.Clone(event.Method)
	event.ID = bytes.Clone(event.ID)
	line := &c.confined.line
	line.mu.Lock()
	defer line.mu.Unlock()
	line.waiting = append(line.waiting, &waiter{pass: pass, envelope: envelope.Without("params").Value().Object(), event: event})
	if len(line.waiting) == 1 {
		go c.serveLine(line.waiting[0])
	}
}

func (c *connection) serveLine(next *waiter) {
	line := &c.confined.line
	for next != nil {
		c.sendWhenClear(next)
		line.mu.Lock()
		line.waiting[0] = nil
		line.waiting = line.waiting[1:]
		next = nil
		if len(line.waiting) > 0 {
			next = line.waiting[0]
		}
		line.mu.Unlock()
	}
}

func (c *connection) sendWhenClear(w *waiter) {
	defer c.guard()
	refused := c.server.config.Gate.Clear(c.ctx, w.pass, c.Caller)
	if c.state.Load() == closing {
		w.pass.Run.Withdraw()
		return
	}
	if refused == nil {
		c.report.Record(&w.event)
		c.pending.Sent(w.event.Method, true)
		c.gateway.SendText(rawjson.Pieces(c.confined.open(w.event.ID, w.envelope, w.pass)).Join())
		return
	}
	w.event.Refuse(report.Deny, refused)
	c.report.Record(&w.event)
	c.client.SendText(frames.AppendError(nil, w.event.ID, spell(refused)))
	c.tellInChat(w.pass.Checked, refused)
}
