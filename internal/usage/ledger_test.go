package usage

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/usage/store"
)

var seeds = flag.Int("seeds", 60, "how many stories TestEveryTotalEqualsTheBill tries")

func TestEveryTotalEqualsTheBill(t *testing.T) {
	for seed := range uint64(*seeds) {
		inWorld(t, "user_budget: 1B/month", func(w *world) { w.live(rand.New(rand.NewPCG(seed, 1)), fmt.Sprint("seed ", seed, ":")) })
	}
}

// live has three people use the gateway, while all that can befall a ledger does.
func (w *world) live(random *rand.Rand, story string) {
	path := w.dir + "/usage.db"
	backups := [][]byte{must(os.ReadFile(path))}
	backup := func() []byte { return slices.Clone(backups[random.IntN(len(backups))]) }
	steps := []time.Duration{0, 0, -10 * time.Minute, 10 * time.Minute, -time.Hour, 5 * time.Hour, -30 * time.Hour, 400 * 24 * time.Hour}
	step := func() int64 { return int64(steps[random.IntN(len(steps))]) }
	session := func(user string) string { return w.key(user, fmt.Sprint("s", random.IntN(3))) }
	turns := func(n int) {
		key := session(fmt.Sprint(random.IntN(3)))
		for range n {
			w.turn(key, 2+random.IntN(3), random.IntN(4) == 0)
		}
	}
	restart := func(meanwhile func()) {
		w.stop()
		turns(random.IntN(3))
		meanwhile()
		w.start()
	}
	events := map[string]func(){
		"turn": func() { turns(1) }, "turns": func() { turns(random.IntN(30)) },
		"fork": func() {
			user := fmt.Sprint(random.IntN(3))
			var copied []entry
			w.change(session(user), func(c *chat) { copied = slices.Clone(c.messages[c.reset:]) })
			fork := w.key(user, fmt.Sprint("fork", random.Int()))
			w.change(fork, func(c *chat) { c.messages = copied })
			w.turn(fork, 5, false)
		},
		"reset": func() {
			key := session(fmt.Sprint(random.IntN(3)))
			w.write(key, `"role":"system"`, 0, false)
			w.change(key, func(c *chat) { c.reset = len(c.messages) - 1 })
			w.emit("sessions.changed", key, `"reason":"reset"`)
		},
		"their clock": func() { w.theirStep.Store(step()) },
		"our clock":   func() { w.ourStep.Store(step()) },
		"pause":       func() { time.Sleep(time.Duration(random.IntN(4000)) * time.Millisecond) },
		"feed down":   w.disconnect, "feed up": w.connect,
		"gap": func() {
			connected := w.connected
			w.connected = false
			turns(1)
			w.connected = connected
			w.OnGap()
		},
		"backup":          func() { backups = append(backups, must(os.ReadFile(path))) },
		"restore at once": func() { must(0, os.WriteFile(path, backup(), 0o600)) },
		"restore":         func() { restart(func() { must(0, os.WriteFile(path, backup(), 0o600)) }) },
		"kill": func() {
			left := must(os.ReadFile(path))
			restart(func() { must(0, os.WriteFile(path, append(left, "\x00\x00\x00\x09torn"[:random.IntN(9)]...), 0o600)) })
		},
		"flipped bit": func() {
			w.ourStep.Store(0) // with neither a store nor a clock, nothing would tell which month this is
			restart(func() {
				content := must(os.ReadFile(path))
				content[len("methodgate usage 2")+random.IntN(len(content)-len("methodgate usage 2"))] ^= 1 << random.IntN(8)
				must(0, os.WriteFile(path, content, 0o600))
			})
		},
	}
	names := slices.Sorted(maps.Keys(events))
	for range 40 {
		name := names[random.IntN(len(names))]
		story += " " + name + ","
		events[name]()
	}
	w.ourStep.Store(0)
	if !w.connected {
		w.connect()
	}
	w.expectTheBill(story)
}

func TestNoClockOfTheGatewaysLiftsABudget(t *testing.T) {
	for _, step := range []time.Duration{-10 * time.Minute, -400 * 24 * time.Hour, 400 * 24 * time.Hour} {
		inWorld(t, "user_budget: 30/hour", func(w *world) {
			w.theirStep.Store(int64(step))
			passed := 0
			for i := range 20 {
				if _, refusal := w.waitFor("al"); refusal == "" && w.Check(w.caller("al"), Request{}) == nil {
					passed++
					w.turn(w.key("al", fmt.Sprint(i)), 10, i%2 == 0)
					time.Sleep(time.Second)
				}
			}
			if passed != 3 {
				t.Errorf("after a step of %s, %d turns pass on a budget of 3", step, passed)
			}
		})
	}
}

func TestNothingIsForgottenInAnOutageOrCountedAgainAfterIt(t *testing.T) {
	inWorld(t, "", func(w *world) {
		days := func(n time.Duration) {
			w.ourStep.Add(int64(n * 24 * time.Hour))
			w.theirStep.Add(int64(n * 24 * time.Hour))
			w.advance(w.db, n*24*time.Hour)
		}
		w.turn(w.key("al", "main"), 7, false)
		w.expectTheBill("a turn")
		w.disconnect()
		w.turn(w.key("bo", "main"), 5, false)
		days(5)
		w.connect()
		w.expectTheBill("five days with no feed")
		days(5)
		if w.db.Knows(dedupKeyOf("m2")) {
			t.Error("a call is remembered for ever")
		}
		w.turn(w.key("al", "main"), 9, true)
		w.expectTheBill("a turn in a session whose calls are forgotten")
	})
}

func TestAStartReadsNothingAgain(t *testing.T) {
	inWorld(t, "", func(w *world) {
		w.disconnect()
		for i := range 450 {
			w.change(w.key("al", fmt.Sprint(i)), func(*chat) {})
		}
		w.turn(w.key("al", "main"), 5, false)
		w.connect()
		time.Sleep(time.Minute)
		w.stop()
		clear(w.asked)
		w.start()
		w.expectTheBill("a start")
		if fmt.Sprint(w.asked) != "map[sessions.list:3]" {
			t.Errorf("it asks %v", w.asked)
		}
	})
}

func TestNobodyWaitsForAnothersSessions(t *testing.T) {
	for fields, longest := range map[string]time.Duration{"user_budget: 1M/day": time.Second, "budget: 1M/day": 10 * time.Second} {
		inWorld(t, fields, func(w *world) {
			w.disconnect()
			for i := range 500 {
				w.change(w.key("greedy", fmt.Sprint(i)), func(*chat) {})
				w.change(w.key("unlucky", fmt.Sprint(i%3)), func(c *chat) { c.hangs = true })
			}
			w.turn(w.key("al", "main"), 5, false)
			w.connect()
			if waited, refusal := w.waitFor("al"); waited > longest || refusal != "" || w.spent(w.caller("al").Person).Tokens != 5 {
				t.Errorf("%s: al waits for %s, and gets %q", fields, waited, refusal)
			}
			if waited, refusal := w.waitFor("unlucky"); waited.Truncate(time.Second) != time.Minute || !strings.Contains(refusal, "catching up") {
				t.Errorf("with a session that never answers, a run waits for %s, and gets %q", waited, refusal)
			}
			time.Sleep(15 * time.Minute)
			if _, refusal := w.waitFor("unlucky"); refusal != "" || w.Summary(nil).Estimates[Unreadable] != 3 || !strings.Contains(w.log.String(), "cannot be read") {
				t.Errorf("in the end it gets %q, with the estimates %v", refusal, w.Summary(nil).Estimates)
			}
		})
	}
}

func TestAKeysBudgetWaitsAMomentForItsOtherUsers(t *testing.T) {
	inWorld(t, "budget: 5/day", func(w *world) {
		w.disconnect()
		w.turn(w.key("bo", "main"), 5, false)
		w.connect()
		if _, refusal := w.waitFor("al"); !strings.Contains(refusal, "this key's token budget") {
			t.Errorf("got %q", refusal)
		}
	})
}

func TestNoRunStartsWhileTheFeedIsDown(t *testing.T) {
	inWorld(t, "user_budget: 1M/day", func(w *world) {
		w.disconnect()
		if _, refusal := w.waitFor("al"); !strings.Contains(refusal, "catching up") || w.Counting() {
			t.Errorf("got %q", refusal)
		}
	})
}

func TestRunSlots(t *testing.T) {
	inWorld(t, "user_budget: 100/day", func(w *world) {
		main := w.key("al", "main")
		var runs []*Run
		for i := range 4 + maxWaiting {
			runs = append(runs, w.admit("al", fmt.Sprint(i)))
			if i < 4 {
				w.change(main, func(c *chat) { c.active = append(c.active, fmt.Sprint(i)) })
			}
		}
		if _, refusal := w.waitFor("al"); !strings.Contains(refusal, "4 runs in flight") {
			t.Errorf("beyond the line, a run gets %q", refusal)
		}
		if waited, _ := w.waitFor("bo"); waited > 0 {
			t.Errorf("another person waits for %s", waited)
		}
		w.finish(main, "0", 10, true)
		time.Sleep(time.Second)
		if runs[4].Waits() || !runs[5].Waits() {
			t.Error("a run that has ended in a busy session has not given its slot to the first that waits")
		}
		w.finish(main, "1", 90, true)
		if refused := await(runs[5]); refused == nil || refused.Renews.IsZero() || w.waitingBytes != 0 {
			t.Errorf("once the budget is spent, a run in line gets %v", refused)
		}
	})
}

func TestWhatWaitsIsBoundedInBytes(t *testing.T) {
	inWorld(t, "user_budget: 100/day", func(w *world) {
		w.disconnect()
		var got string
		for _, c := range []struct {
			user  string
			bytes int
		}{{"al", 8 << 20}, {"al", 1}, {"bo", 8 << 20}, {"cy", 1 << 20}, {"cy", 100}} {
			run, _ := w.reserve(w.caller(c.user), Request{SessionKey: "s", Bytes: c.bytes})
			got += fmt.Sprint(run.Waits(), " ")
		}
		if got != "true false true false true " {
			t.Errorf("got %s", got)
		}
	})
}

func TestARestartGivesNoMoreSlots(t *testing.T) {
	inWorld(t, "user_budget: 1M/day", func(w *world) {
		for i := range 4 {
			w.begin(w.key("al", fmt.Sprint(i)))
		}
		w.stop()
		w.start()
		if _, refusal := w.waitFor("al"); !strings.Contains(refusal, "4 runs in flight") {
			t.Errorf("got %q", refusal)
		}
	})
}

func TestARunThatGetsNoAnswerKeepsItsSlotForAWhile(t *testing.T) {
	inWorld(t, "user_budget: 1M/day", func(w *world) {
		for i := range 4 {
			_, _ = w.reserve(w.caller("al"), Request{SessionKey: w.key("al", fmt.Sprint(i))})
		}
		if waited, refusal := w.waitFor("al"); waited < 30*time.Second || refusal != "" {
			t.Errorf("the next waits for %s, and gets %q", waited, refusal)
		}
	})
}

func TestTitlesTakeSlotsAndAreChargedOnce(t *testing.T) {
	inWorld(t, "user_budget: 400/day", func(w *world) {
		var runs []*Run
		for i := range 12 {
			run, _ := w.reserve(w.caller("al"), Request{SessionKey: w.key("al", fmt.Sprint(i))})
			runs = append(runs, run)
		}
		for i, run := range runs {
			if await(run) == nil {
				run.AsksForTitle(0)
				run.Answered(i != 0, "") // the gateway refuses the first
				if i%2 == 1 {            // the others were renamed meanwhile
					w.emit("sessions.changed", w.key("al", fmt.Sprint(i)), `"reason":"chat.title"`)
				}
			}
		}
		time.Sleep(time.Minute)
		if titles := w.Summary(nil).Estimates[Title]; titles < 3 || titles > 5 || w.spent(w.caller("al").Person).Tokens != titles*titleTokens {
			t.Errorf("%d titles are charged on a budget of 2", titles)
		}
	})
}

func TestAReplyWithNoTimeCounts(t *testing.T) {
	inWorld(t, "", func(w *world) {
		w.emit("session.message", w.key("al", "main"), `"message":{"role":"assistant","usage":{"input":7},"timestamp":"now"}`)
		time.Sleep(time.Second)
		if got := w.spent(w.caller("al").Person).Tokens; got != 7 {
			t.Errorf("got %d", got)
		}
	})
}

func TestOfTwoSpentBudgetsTheRefusalNamesTheOneThatRenewsLast(t *testing.T) {
	for fields, want := range map[string]string{
		"budget: 5/day, user_budget: [$0.000005/month, 1/hour]": "your budget for this month",
		"budget: 5/month, user_budget: 5/day":                   "this key's token budget for this month",
	} {
		inWorld(t, fields, func(w *world) {
			w.turn(w.key("al", "main"), 5, false)
			if got := w.Check(w.caller("al"), Request{}); got == nil || !strings.HasPrefix(got.Message, want) {
				t.Errorf("%s: got %v", fields, got)
			}
		})
	}
}

func TestOnlySpendingMakesAnAccount(t *testing.T) {
	inWorld(t, "user_budget: 1M/day", func(w *world) {
		w.waitFor("passer-by")
		w.admit("al", "r")
		w.turn(w.key("al", "main"), 5, false)
		time.Sleep(time.Minute)
		if entries := must(store.Read(w.dir)).Entries; len(entries) != 2 || len(entries[0].Name+entries[1].Name) != len("k"+"al") || len(w.people)+len(w.running) != 0 {
			t.Errorf("the store has %v", entries)
		}
	})
}

func TestTheStoreLearnsWhichGroupChoseAUsersRule(t *testing.T) {
	inWorld(t, `sign_in: ["*"], users: [{match: group:lab, budget: 1M/day}, {match: "*", budget: 1k/day}]`, func(w *world) {
		for group, want := range map[string]authz.Match{"lab": "group:lab", "sales": ""} {
			user := authn.User{Name: "al", ID: "subject", Groups: []string{group}}
			caller := must(w.auth.Admit(authn.Credential{Key: w.auth.Policy().KeyNamed("k"), User: user}.Login()))
			session := "agent:a:" + caller.Person.Session("main")
			run, _ := w.reserve(caller, Request{SessionKey: session, RunID: "r"})
			run.Answered(true, "r")
			w.turn(session, 5, false)
			time.Sleep(time.Minute)
			if entries := must(store.Read(w.dir)).Entries; entries[0].Rule+entries[1].Rule != want {
				t.Errorf("in the group %s, the store has %v", group, entries)
			}
		}
	})
}

func TestANameIsSavedBeforeTheRunEnds(t *testing.T) {
	inWorld(t, "", func(w *world) {
		w.admit("al", "r")
		synctest.Wait()
		killed := must(os.ReadFile(w.dir + "/usage.db"))
		w.stop()
		w.turn(w.key("al", "main"), 5, false)
		must(0, os.WriteFile(w.dir+"/usage.db", killed, 0o600))
		w.start()
		w.expectTheBill("a kill")
		if entries := must(store.Read(w.dir)).Entries; !slices.ContainsFunc(entries, func(entry store.Entry) bool { return entry.Name == "al" }) {
			t.Errorf("the store has %v, want the name al", entries)
		}
	})
}
