//go:build e2e

package e2e

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/confine/people"
	"methodgate/internal/usage/quota"
	"methodgate/internal/usage/store"
)

// testACrowdOnThePage gives the manual its picture, and its figure for 20,000 users. It asserts no time.
func (o *owner) testACrowdOnThePage(t *testing.T) {
	policy := must(authz.NewPolicy(authz.Config{File: must(authz.ParseFile("policy.yaml", []byte(readFile(o.folder+"/.config/methodgate/policy.yaml"))))}))
	now := time.Now().UTC()
	lastMonth := time.Date(now.Year(), now.Month()-1, 1, 12, 0, 0, 0, time.UTC)
	random := rand.New(rand.NewPCG(1, 2))
	spend := func(db *store.Store, key, user string, at time.Time, most int64) {
		tokens := 1 + random.Int64N(most)
		amount := store.Amount{Tokens: tokens, Cost: quota.Money(tokens) * quota.Dollar / 135_000}
		db.Charge(store.Charge{Person: people.New(policy.KeyNamed(key).Device, user), User: user, Model: "anthropic/cheap", Amount: amount, At: at})
	}
	serveWith := func(fill func(db *store.Store)) {
		dir := t.TempDir()
		db := must(store.Open(dir, now, func(string) {}))
		fill(db)
		check(t, db.Save())
		db.Close()
		o.serve(t, "METHODGATE_STATE_DIR="+dir)
	}

	serveWith(func(db *store.Store) {
		for day := range 28 {
			spend(db, "alice", "", lastMonth.AddDate(0, 0, day), 130_000)
			spend(db, "bob", "", lastMonth.AddDate(0, 0, day), 30_000)
			spend(db, "staff", "cy@example.com", lastMonth.AddDate(0, 0, day), 2000)
		}
		spend(db, "alice", "", now, 130_000)
		spend(db, "bob", "", now, 500_000)
		all := store.Amount{Tokens: 2 * callTokens, Cost: quota.Dollar / 68}
		db.Charge(store.Charge{Person: people.New(policy.KeyNamed("staff").Device, "cy@example.com"), Amount: all, At: now})
	})
	o.as(t, "alice")
	send(t, o.as(t, "cy"), "word-refused")
	ui := openPage(t, sidecarAddr, ownersPage+"#token="+o.keys["owner"])
	ui.shows("All is well.")
	ui.command("eval", `document.querySelector("#month").focus()`)
	ui.command("press", "ArrowDown")
	ui.shows("tokens in " + lastMonth.Format("January 2006"))
	ui.command("height", "1175")
	ui.command("clickText", "cy@example.com")
	ui.look("owner")

	serveWith(func(db *store.Store) {
		for user := range 20_000 {
			for range 10 {
				spend(db, "staff", fmt.Sprintf("user%05d@example.com", user), now.Add(-time.Duration(random.Int64N(int64(now.Sub(lastMonth))))), 100)
			}
		}
	})
	const drawn = `new Promise(function look(done) {
		document.querySelector("#rows tr") ? requestAnimationFrame(() => done(Math.round(performance.now()))) : setTimeout(look, 5, done) })`
	for range 5 {
		ui.command("reload", "yes")
		t.Logf("with 20,000 users the page is drawn after %s ms", ui.result("eval", drawn))
	}
	ui.command("fill", "#search = user19999")
	ui.shows("user19999@example.com")
	ui.shows("1 of 1")
	o.sidecar.Stop()
}
