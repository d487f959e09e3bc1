package usage

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"methodgate/internal/rawjson"
	"methodgate/internal/usage/quota"
	"methodgate/internal/usage/store"
)

// reply has a user's turn end with a reply of the given model and usage, and returns all that the user has spent.
func (w *world) reply(user, model, usage string) store.Amount {
	key := w.key(user, "main")
	w.begin(key)
	w.write(key, fmt.Sprintf(`"role":"assistant","content":"xxxx","provider":"p","model":%q,"usage":%s`, model, usage), 0, false)
	// As at the gateway, the event leaves out who billed the call and how much was reasoning.
	var told entry
	w.change(key, func(c *chat) {
		told = c.messages[len(c.messages)-1]
		c.active = nil
	})
	told.fields = regexp.MustCompile(`,"(totalOrigin|reasoningTokens)":[^,}]*`).ReplaceAllString(told.fields, "")
	w.emit("session.message", key, `"message":`+told.text(0))
	time.Sleep(10 * time.Second)
	return w.spent(w.caller(user).Person)
}

func TestWhatACallCosts(t *testing.T) {
	const zeros = `"cost":{"input":0,"output":0,"cacheRead":0,"cacheWrite":0,"total":0`
	for _, c := range []struct{ name, model, usage, want string }{
		{"priced", "m", `{"input":1000,"output":10,"cost":{"input":0.001,"output":0.0005,"total":0.0015}}`, "1010 $0.0015 0"},
		{"a price of 0", "free", `{"input":1000,"output":10,` + zeros + `}}`, "1010 $0 0"},
		{"billed 0", "m", `{"input":1000,"output":10,` + zeros + `,"totalOrigin":"provider-billed"}}`, "1010 $0 0"},
		{"billed 0 in spite of a price", "plain", `{"input":1000,"output":10,"cost":{"input":0.001,"output":0.0001,"total":0,"totalOrigin":"provider-billed"}}`, "1010 $0 0"},
		{"billed", "m", `{"input":1000,"output":10,"cost":{"input":0,"output":0,"total":0.25,"totalOrigin":"provider-billed"}}`, "1010 $0.25 0"},
		{"no price", "m", `{"input":1000,"output":10,` + zeros + `}}`, "1010 $0 1010"},
		{"cache with no price", "plain", `{"input":10000,"cacheRead":100000,"output":100,"cost":{"input":0.01,"output":0.001,"cacheRead":0,"total":0.011}}`, "110100 $0.111 0"},
		{"only cache", "plain", `{"cacheWrite":100000,"output":100,"cost":{"output":0.001,"total":0.001}}`, "100100 $0.101 0"},
		{"cache with a price of 0", "freecache", `{"input":10000,"cacheRead":100000,"output":100,"cost":{"input":0.01,"output":0.001,"total":0.011}}`, "110100 $0.011 0"},
		{"reasoning apart", "plain", `{"input":1000,"output":10,"reasoningTokens":2000,"cost":{"input":0.001,"output":0.0001,"total":0.0011}}`, "3010 $0.0211 0"},
		{"reasoning within", "plain", `{"input":1000,"output":10,"reasoningTokens":8,"cost":{"input":0.001,"output":0.0001,"total":0.0011}}`, "1010 $0.0011 0"},
		{"no usage", "plain", `{}`, "5002 $0.005011 0"},
		{"no usage of a free model", "free", `{}`, "5002 $0 0"},
	} {
		inWorld(t, "", func(w *world) {
			spent := w.reply("al", c.model, c.usage)
			if got := fmt.Sprint(spent.Tokens, spent.Cost, spent.Unpriced); got != c.want {
				t.Errorf("%s: got the tokens, cost and unpriced tokens %s, want %s", c.name, got, c.want)
			}
		})
	}
}

func TestAnEstimateHasThePriceOfTheLastCallAfterARestart(t *testing.T) {
	inWorld(t, "", func(w *world) {
		w.reply("al", "m", `{"input":1000,"output":10,"cost":{"input":0.001,"output":0.0005,"total":0.0015}}`)
		w.stop()
		w.start()
		if got, want := w.reply("bo", "m", `{}`).Cost.String(), "$0.005051"; got != want || !strings.Contains(w.log.String(), "no usage that can be read") {
			t.Errorf("got %s, want %s and a warning in\n%s", got, want, &w.log)
		}
	})
}

func TestADollarBudgetRefusesAModelUntilItHasAPrice(t *testing.T) {
	inWorld(t, "user_budget: $1/day, users: [{match: bo, budget: 1M/day}]", func(w *world) {
		w.reply("al", "m", `{"input":1000,"output":10,"cost":{"total":0}}`)
		if got := fmt.Sprint(w.Summary(nil).Unpriced); got != "[p/m]" || !strings.Contains(w.log.String(), "model=p/m") {
			t.Errorf("the metric has %s, and the log\n%s\nwant p/m in both", got, &w.log)
		}
		if !w.MayLackPrice(w.caller("cy")) || w.MayLackPrice(w.caller("bo")) {
			t.Error("want the check for a budget in dollars, and not for one in tokens")
		}
		if got := w.CheckPrice(w.caller("cy"), "p/m", w.writtenCost); got == nil || !strings.Contains(got.Message, "p/m has no price") {
			t.Errorf("got %v, want a refusal that names the model", got)
		}
		written := func(string) rawjson.Value { return rawjson.Value(`{"input":0}`) }
		if got := cmp.Or(w.CheckPrice(w.caller("cy"), "p/other", w.writtenCost), w.CheckPrice(w.caller("cy"), "p/m", written)); got != nil {
			t.Errorf("another model, or this one with a price, got %v", got)
		}
	})
}

// The session's own model is p/m. Each run is cut off, and charged 5,101 tokens.
func TestACutOffRunIsPricedAsTheModelThatItUsed(t *testing.T) {
	const own, unsent = "", "unsent"
	for want, cases := range map[string][][]string{
		"$0.005101": {{"p/cheap"}, {"p/cheap", unsent}, {"p/new", "p/cheap"}},
		"$0.05101":  {{own}, {own, "p/cheap"}, {"p/cheap", own}, {unsent}},
		"$5.101":    {{"p/dear"}, {"p/dear", "p/cheap"}, {own, "p/dear"}, {"p/dear", "p/new"}},
	} {
		for _, models := range cases {
			inWorld(t, "", func(w *world) {
				for model, price := range map[string]quota.Money{"p/cheap": 1, "p/m": 10, "p/dear": 1000} {
					w.db.SetPrice(model, store.Price{Input: price * quota.Dollar, Output: price * quota.Dollar})
				}
				key := w.key("al", "main")
				var sent []*Run
				for _, model := range models {
					if run, _ := w.reserve(w.caller("al"), Request{SessionKey: key}); model != unsent {
						run.Uses(model)
						sent = append(sent, run)
					}
				}
				w.begin(key)
				for _, run := range sent {
					run.Finished() // before the gateway has noticed
				}
				time.Sleep(time.Second)
				w.change(key, func(c *chat) { c.active = nil })
				w.write(key, `"role":"assistant","content":"","openclawAbort":{}`, 0, true)
				time.Sleep(10 * time.Second)
				if got := w.spent(w.caller("al").Person).Cost.String(); got != want {
					t.Errorf("runs with %q cost %s, want %s", models, got, want)
				}
			})
		}
	}
}
