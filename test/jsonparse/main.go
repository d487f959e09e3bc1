// Jsonparse compares the sidecar's reading of generated requests with that of
// Node's JSON.parse, which is the gateway's. Run it with make jsonparse.
package main

import (
	"bufio"
	"context"
	_ "embed" // for the script
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"strings"

	"methodgate/frames"
	"methodgate/internal/confine"
	"methodgate/internal/confine/targets"
	"methodgate/internal/rawjson"
)

//go:embed compare.js
var script string

func main() {
	messages := flag.Int("messages", 1_000_000, "to generate")
	seed := flag.Uint64("seed", 1, "of the generator")
	flag.Parse()
	in, out := io.Pipe()
	go func() { out.CloseWithError(report(out, generator{Rand: rand.New(rand.NewPCG(*seed, 0))}, *messages)) }()
	node := exec.CommandContext(context.Background(), "node", "-e", script)
	node.Stdin = in
	node.Stdout = os.Stdout
	node.Stderr = os.Stderr
	if err := node.Run(); err != nil {
		fmt.Fprintln(os.Stderr, "jsonparse:", err)
		os.Exit(1)
	}
}

// report writes a line for each message: its bytes, the fault or else the method that
// the sidecar found, and the params that it would send for a key bound to shop.
func report(w io.Writer, g generator, messages int) error {
	out := bufio.NewWriter(w)
	agent := confine.New("shop", [32]byte{}, confine.NoPeople)
	for range messages {
		var req frames.Request
		text := g.message()
		cut := g.IntN(len(text) + 1)
		m := frames.Message{text[:cut], text[cut:]}
		fault := req.Scan(m)
		sent := rawjson.Value("null")
		if method := targets.Lookup(req.Method); method != nil {
			if params, refusal := agent.Request(method, req.Params(m), func(string) bool { return false }); refusal == nil {
				sent = params.Params.Value()
			}
		}
		fmt.Fprintf(out, "%x\t%s\t%s\t%x\n", text, fault, rawjson.String(string(req.Method)), []byte(sent))
	}
	return out.Flush()
}

type generator struct{ *rand.Rand }

// pick favours the first choice.
func (g generator) pick(choices ...string) string {
	return choices[max(0, g.IntN(2*len(choices))-len(choices))]
}

// spell writes a string, sometimes with a character escaped or in the other case.
func (g generator) spell(text string) string {
	if i := g.IntN(8*len(text) + 1); i < len(text) && text[i] < 0x80 && !strings.Contains(text, `\`) {
		text = text[:i] + g.pick(fmt.Sprintf(`\u%04x`, text[i]), strings.ToUpper(text[i:i+1])) + text[i+1:]
	}
	return `"` + text + `"`
}

// object shuffles members, given as names and values, and sometimes loses or repeats one.
func (g generator) object(pairs ...string) string {
	var members []string
	for i := 0; i < len(pairs); i += 2 {
		for range map[int]int{0: -1, 1: 1}[g.IntN(40)] + 1 {
			members = append(members, g.spell(pairs[i])+g.pick(":", " :\n\t")+pairs[i+1])
		}
	}
	g.Shuffle(len(members), func(i, j int) { members[i], members[j] = members[j], members[i] })
	return "{" + strings.Join(members, ",") + "}"
}

func (g generator) message() []byte {
	session := func() string {
		return g.spell(
			g.pick("agent:shop:main", "agent:main:main", "main", "agent:shop:", "agent:shop:agent:main:x", "agent:shop:\ufeff",
				`agent:shop:\ud800`, "agent:shop:\u00a0:x"),
		)
	}
	agent := g.pick(g.spell("shop"), `"main"`, "null", `["shop"]`)
	text := g.pick(g.spell("Hello"), `"日本語 \"\n\ud83d\ude00 \udc00"`, `[1e400,-0.5,{"method":"x"}]`,
		`"`+strings.Repeat(`a\\`, g.IntN(60))+`"`)
	calls := [][2]string{
		{"chat.send", g.object("sessionKey", session(), "agentId", agent, "idempotencyKey", g.spell("1"), "message", text)},
		{"sessions.preview", g.object("keys", "["+session()+","+session()+"]")},
		{"sessions.search", g.object("query", text, "scope", g.object("agentId", agent))},
		{
			g.pick("sessions.get", `config.set\u0000`, `\ud800`),
			g.object("key", session(), g.pick("limit", "__proto__", "sessionId"), text),
		},
	}
	call := calls[g.IntN(len(calls))]
	message := []byte(g.object("type", g.spell("req"), "id", g.spell("7"), "method", g.spell(call[0]), "params", call[1],
		g.pick("traceparent", "method", "params"), text))
	if g.IntN(3) == 0 {
		const damage = "\"\\{}[],:0eu \x00\n\xff\xc3\xed"
		message[g.IntN(len(message))] = damage[g.IntN(len(damage))]
	}
	return message
}
