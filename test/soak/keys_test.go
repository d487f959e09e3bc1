//go:build linux

package soak

import (
	"math/rand/v2"
	"strconv"
	"strings"

	"github.com/gobwas/ws"
)

// converseBound asks for the key's own agent and for another, and must get only its own.
func (r *run) converseBound(random *rand.Rand) {
	epoch := r.epoch.Load()
	c, err := r.connect("bound", "bound")
	if err == nil {
		defer c.Close()
	}
	for id := 0; err == nil && r.left.Load() > 0 && !r.tb.Failed(); id++ {
		agent := []string{"shop", "main", `sh\u006fp`, "SHOP"}[random.IntN(4)]
		var a *answer
		if err = c.write(history(id, agent, random.IntN(2000))); err == nil {
			a, err = c.next()
		}
		if err == nil && (a.ID != strconv.Itoa(id) || a.OK != strings.HasPrefix(agent, "sh")) {
			r.tb.Errorf("request %d for the agent %s got %+v", id, agent, a)
		}
	}
	r.explain("the bound key", epoch, err)
}

// cycleKey adds, rotates and revokes a key. Each secret must work, and then reach nothing.
func (r *run) cycleKey() {
	call := frame(ws.OpText, true, request(0, "health", 0, 0))
	secret := r.key("add guest --scopes operator.read")
	r.reload()
	for _, command := range []string{"rotate guest", "revoke guest"} {
		name := "guest " + secret
		c, err := r.connect(secret, name)
		if err != nil {
			r.tb.Errorf("before %s: %v", command, err)
			return
		}
		must(0, c.call(call))
		next := r.key(command)
		r.reload()
		_, again := r.connect(secret, name)
		late := c.call(call)
		r.gateway.mu.Lock()
		if arrived := len(r.gateway.arrivals[name]); late == nil || again == nil || arrived != 1 {
			r.tb.Errorf("after %s, a call got %v and a connect %v, and %d requests have arrived", command, late, again, arrived)
		}
		r.gateway.mu.Unlock()
		c.Close()
		secret = next
	}
}
