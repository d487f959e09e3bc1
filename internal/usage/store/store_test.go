package store

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/confine/people"
	"methodgate/internal/usage/quota"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func at(text string) time.Time { return must(time.Parse("2006-01-02T15", text)) }

func person(user string) people.Person { return people.New(authz.HashKey("first"), user) }

func ignore(string) {}

func spent(b *Store, who people.Person, now time.Time) string {
	account, _ := b.Account(who)
	var tokens []int64
	for _, period := range []quota.Period{quota.Hour, quota.Day, quota.Week, quota.Month} {
		tokens = append(tokens, account.BudgetStatus(quota.Budget{Per: period}, b.Now(now)).Spent.Tokens)
	}
	return fmt.Sprint(tokens)
}

func charge(b *Store, user string, dedupKey DedupKey, tokens int64, when time.Time) {
	b.Charge(Charge{Person: person(user), User: user, Model: "acme/small", Amount: Amount{Tokens: tokens, Cost: quota.Money(tokens)}, At: when, DedupKeys: []DedupKey{dedupKey}})
}

// sample makes the store that the files in authz/testdata hold.
func sample(dir string) *Store {
	db := must(Open(dir, at("2026-12-24T10"), ignore))
	for i, when := range []string{"2026-12-24T10", "2026-12-24T09", "2026-12-21T00", "2026-12-20T23", "2026-11-30T23"} {
		charge(db, "Zoë", DedupKey(i), 1<<i, at(when))
		if i == 2 {
			db.Complete(at("2026-12-24T10")) // which makes a snapshot
		}
		must(0, db.Save())
	}
	charge(db, "other", 9<<56, 100, at("2026-12-24T10"))
	db.SetPrice("acme/small", Price{Input: 1, Output: 2})
	must(0, db.Save())
	return db
}

func expectSample(t *testing.T, dir string) {
	t.Helper()
	now := at("2026-12-24T10")
	db := must(Open(dir, now, ignore))
	defer db.Close()
	if !db.Knows(0) || !db.Knows(9<<56) || db.Knows(77) {
		t.Error("a call would count again after a restart")
	}
	if user, key := spent(db, person("Zoë"), now), spent(db, person("").Key(), now); user != "[1 3 7 15]" || key != "[101 103 107 115]" {
		t.Errorf("the user has %s, and the key %s", user, key)
	}
	if got := spent(db, person("Zoë"), at("2026-12-25T00")); got != "[0 0 7 15]" {
		t.Errorf("on the next day, the user has %s", got)
	}
	if !slices.ContainsFunc(must(Read(dir)).Entries, func(entry Entry) bool { return entry.Name == "Zoë" }) {
		t.Error("the name is lost")
	}
}

func frozen(name string) []byte { return must(os.ReadFile("../../../authz/testdata/" + name)) }

func folderWith(t *testing.T, content []byte) string {
	dir := t.TempDir()
	must(0, os.WriteFile(dir+"/usage.db", content, 0o600))
	return dir
}

func TestEachFormatOpensWhole(t *testing.T) {
	for _, name := range []string{"usage1.db", "usage2.db", "usage3.db"} {
		dir := folderWith(t, frozen(name))
		expectSample(t, dir)
		expectSample(t, dir) // as the first has left it
	}
	dir := folderWith(t, frozen("usage1-pages.db"))
	now := at("2026-12-24T10")
	db := must(Open(dir, now, ignore))
	defer db.Close()
	if got := spent(db, person("").Key(), now); got != "[7260 7260 7260 7260]" || len(must(Read(dir)).Entries) != 121 {
		t.Errorf("120 users have %s", got)
	}
	if db.Wants(at("2026-11-29T23"), at("2026-11-30T00")) || !bytes.Equal(must(os.ReadFile(dir+"/usage.db.format1")), frozen("usage1-pages.db")) {
		t.Error("what format 1 has counted would count again, or its file is gone")
	}
}

func TestGroupRecordsOpenWhole(t *testing.T) {
	dir := folderWith(t, frozen("usage2-groups.db"))
	want := map[string]authz.Match{"in the snapshot": "group:lab", "in the log": "group:staff"}
	for range 2 { // the second time as the first has left it
		got := map[string]authz.Match{}
		for _, entry := range must(Read(dir)).Entries {
			if entry.Rule != "" {
				got[entry.Name] = entry.Rule
			}
		}
		if !maps.Equal(got, want) {
			t.Errorf("got the rules %v, want %v", got, want)
		}
		must(Open(dir, at("2026-12-24T10"), ignore)).Close()
	}
}

func TestFormat1KeepsAWeekThatBeganLastMonth(t *testing.T) {
	now := at("2027-01-02T10")
	db := newStore(now)
	db.put(person("a"), accountOfFormat1(now, [4]int64{1, 3, 15, 7}))
	if got := spent(db, person("a"), now); got != "[1 3 15 7]" {
		t.Errorf("got %s", got)
	}
}

func TestAStoreOutlivesItsSidecar(t *testing.T) {
	dir := t.TempDir()
	db := sample(dir)
	if _, err := Open(dir, time.Now(), ignore); err == nil || !strings.Contains(err.Error(), "another sidecar") {
		t.Errorf("a second sidecar got %v", err)
	}
	charge(db, "Zoë", 77, 1000, at("2026-12-24T10")) // which the crash loses
	db.Close()
	expectSample(t, dir)
}

func TestThirteenMonthsAreKeptAndNoMore(t *testing.T) {
	db := sample(t.TempDir())
	defer db.Close()
	db.setRule(person("Zoë"), "group:lab")
	for now := range strings.FieldsSeq("2026-12-31T23 2027-03-01T00 2027-12-31T23") {
		db.Advance(at(now), at(now), 10_000*time.Hour)
		must(0, db.Save())
		entry := db.Entry(person("Zoë"))
		if got := entry.Since(at("2026-12-01T00")).Tokens; got != 15 || db.Knows(0) {
			t.Errorf("on %s December has %d", now, got)
		}
		if day := entry.Between(at("2026-12-20T00"), at("2026-12-21T00")); day.Tokens != 8 || entry.Models[0].Since(at("2026-12-01T00")).Tokens != 15 {
			t.Errorf("on %s a day has %v, and the model %v", now, day, entry.Models[0].Since(time.Time{}))
		}
	}
	db.Advance(at("2028-02-05T00"), at("2028-02-05T00"), 10_000*time.Hour)
	if must(0, db.Save()); len(must(Read(db.file.dir)).Entries) != 0 || len(db.names)+len(db.rules)+len(db.models)+db.users[person("").Key()] != 0 {
		t.Errorf("%d old accounts are kept", len(must(Read(db.file.dir)).Entries))
	}
}

func TestAFullKeyDropsOnlyItsOwnIdleUsers(t *testing.T) {
	db := newStore(at("2026-12-24T10"))
	other := people.New(authz.HashKey("second"), "idle")
	charge(db, "idle", 1, 1, at("2026-12-24T10"))
	db.Charge(Charge{Person: other, Amount: Amount{Tokens: 1}, At: at("2026-12-24T10")})
	charge(db, "busy", 2, 2, at("2027-03-10T10"))
	db.users[person("").Key()] += MaxUsers / 2
	db.Advance(at("2027-03-24T10"), at("2027-03-24T10"), 10_000*time.Hour)
	for who, want := range map[people.Person]int64{person("idle"): 0, person("busy"): 2, person("").Key(): 3, other: 1} {
		if got := db.Entry(who).Since(time.Time{}).Tokens; got != want {
			t.Errorf("%s has %d, want %d", who, got, want)
		}
	}
}

func TestOnlyFormat3KnowsTheModel(t *testing.T) {
	for name, want := range map[string]int64{"usage1.db": 0, "usage2.db": 0, "usage3.db": 31} {
		dir := folderWith(t, frozen(name))
		db := must(Open(dir, at("2026-12-24T10"), ignore))
		var got int64
		for _, known := range db.Entry(person("Zoë")).Models {
			got += known.Since(time.Time{}).Tokens
		}
		db.Close()
		contents := must(Read(dir))
		if got != want || contents.Undivided.IsZero() == (name == "usage1.db") || contents.Began.Before(at("2026-09-01T00")) {
			t.Errorf("%s has %d tokens by model, begins at %s, and has days from %s", name, got, contents.Began, contents.Undivided)
		}
		if kept, _ := os.ReadFile(dir + "/usage.db.format2"); bytes.Equal(kept, frozen(name)) != (name == "usage2.db") {
			t.Errorf("of %s, %d bytes are kept for the release before", name, len(kept))
		}
	}
}

func TestWhatIsDoneToTheFileWhileItIsInUse(t *testing.T) {
	for name, meddle := range map[string]func(dir string, backup []byte){
		"restored":     func(dir string, backup []byte) { must(0, os.WriteFile(dir+"/usage.db", backup, 0o600)) },
		"damaged":      func(dir string, backup []byte) { must(0, os.WriteFile(dir+"/usage.db", backup[:30], 0o600)) },
		"emptied":      func(dir string, _ []byte) { must(0, os.Truncate(dir+"/usage.db", 0)) },
		"removed":      func(dir string, _ []byte) { must(0, os.Remove(dir+"/usage.db")) },
		"folder moved": func(dir string, _ []byte) { must(0, os.Rename(dir, dir+"-old")) },
	} {
		dir := t.TempDir() + "/state"
		db := sample(dir)
		backup := must(os.ReadFile(dir + "/usage.db"))
		charge(db, "late", 50, 1000, at("2026-11-02T00"))
		must(0, db.Save())
		noticed := false
		db.file.notice = func(string) { noticed = true }
		meddle(dir, backup)
		must(0, db.Save())
		if _, err := Open(dir, time.Now(), ignore); err == nil || !noticed || len(must(Read(dir)).Entries) != 4 {
			t.Errorf("%s: noticed: %v; a second sidecar gets %v; the file has %v", name, noticed, err, must(Read(dir)).Entries)
		}
		_, err := os.Stat(dir + "/usage.db.damaged")
		if want := name == "damaged" || name == "emptied"; want != (err == nil) {
			t.Errorf("%s: looking for a copy gives %v, and one is wanted: %v", name, err, want)
		}
		db.Close()
		expectSample(t, dir)
	}
}

func TestAnotherStoresFileReplacesIt(t *testing.T) {
	dir := t.TempDir()
	db := must(Open(dir, time.Now(), ignore))
	must(0, os.WriteFile(dir+"/usage.db", frozen("usage2.db"), 0o600))
	if err := db.Save(); !errors.Is(err, ErrReplaced) {
		t.Errorf("got %v", err)
	}
	db.Close()
	expectSample(t, dir)
}

// expectNoWrongTotal reads a damaged sample. In any version of that, Zoë's tokens have a bit for each of her deduplication keys.
func expectNoWrongTotal(t *testing.T, content []byte) {
	found := &reading{db: newStore(time.Time{})}
	if _ = found.read(bytes.NewReader(content), int64(len(content))); !found.whole { // a part may be good in spite of an error
		return
	}
	var want int64
	for i := range 5 {
		if found.db.Knows(DedupKey(i)) {
			want += 1 << i
		}
	}
	if found.db.state.lineage == format1Lineage && len(found.db.accounts) > 0 {
		want = 15
	}
	if got := found.db.accounts[person("Zoë")].Since(time.Time{}).Tokens; got != want {
		t.Fatalf("it has %d tokens, and the deduplication keys of %d", got, want)
	}
}

func TestDamageIsNeverAWrongTotal(t *testing.T) {
	for _, name := range []string{"usage1.db", "usage2.db", "usage3.db"} {
		content := frozen(name)
		for i := range content {
			if bytes.Count(content[max(i-20, 0):min(i+20, len(content))], []byte{0}) == 40 {
				continue
			}
			expectNoWrongTotal(t, content[:i])
			for bit := range 8 {
				content[i] ^= 1 << bit
				expectNoWrongTotal(t, content)
				content[i] ^= 1 << bit
			}
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add(frozen("usage1.db"))
	f.Add(frozen("usage2.db"))
	f.Add(frozen("usage3.db")[len("methodgate usage 3\n")+8:])
	f.Add(frozen("usage2.db")[len("methodgate usage 2\n")+8:])
	f.Fuzz(func(t *testing.T, content []byte) {
		expectNoWrongTotal(t, content)
		// The same bytes as records, behind a good checksum.
		framed, _ := appendFrame(fmt.Appendf(nil, formatLine, formatVersion), 0, content)
		found := &reading{db: newStore(time.Time{})}
		_ = found.read(bytes.NewReader(framed), int64(len(framed))) // most are no records
		for _, account := range found.db.accounts {
			if spent := account.Since(time.Time{}); spent.Tokens < 0 || spent.Cost < 0 {
				t.Errorf("an account has %v", spent)
			}
		}
	})
}

func TestADamagedFileIsKeptAndTold(t *testing.T) {
	late := frozen("usage2.db")
	late[len(late)-3]++
	for content, want := range map[string]string{"": "all is counted again", "damage": "all is counted again", string(late): "its later part"} {
		dir := folderWith(t, []byte(content))
		if _, err := Read(dir); !errors.Is(err, errDamaged) {
			t.Errorf("usage would show it, with %v", err)
		}
		told := ""
		must(Open(dir, time.Now(), func(what string) { told = what })).Close()
		if !strings.Contains(told, want) || string(must(os.ReadFile(dir+"/usage.db.damaged"))) != content {
			t.Errorf("it tells %q", told)
		}
		must(Read(dir))
	}
}

func TestANewerFormatIsLeftAlone(t *testing.T) {
	dir := folderWith(t, []byte("methodgate usage 4\n"))
	if _, err := Open(dir, time.Now(), ignore); err == nil || !strings.Contains(err.Error(), "it has format 4") {
		t.Errorf("got %v", err)
	}
}

func TestOneKeysUsersTakeOnlyItsOwnRoom(t *testing.T) {
	now := time.Now()
	db := newStore(now)
	db.users[person("").Key()] = MaxUsers - 1
	charge(db, "last", 1, 1, now)
	db.Charge(Charge{Person: person("beyond"), User: "beyond", Rule: "group:lab", Amount: Amount{Tokens: 1}, At: now})
	_, beyond := db.Account(person("beyond"))
	_, last := db.Account(person("last"))
	_, others := db.Account(people.New(authz.HashKey("second"), "any"))
	if beyond || len(db.rules) > 0 || !last || !others || spent(db, person("").Key(), now) != "[2 2 2 2]" {
		t.Errorf("there is room for one beyond: %v, the last: %v, another key's: %v", beyond, last, others)
	}
}

func TestNoStepOfTheClockLiftsABudget(t *testing.T) {
	right := at("2026-12-24T00").Add(5 * time.Minute)
	for _, step := range []time.Duration{-10 * time.Minute, -30 * time.Hour, -50 * 365 * day, 10 * time.Minute, 5 * time.Hour, 400 * day} {
		db := newStore(right)
		db.Complete(right)
		tick := func(clock time.Time, dedupKey DedupKey) {
			db.CheckClock(clock, time.Minute)
			db.Advance(clock, clock, time.Minute)
			charge(db, "a", dedupKey, 1, db.When(clock, 0))
		}
		tick(right, 1)
		tick(right.Add(step), 2)
		if got := spent(db, person("a"), right.Add(step)); step < 0 && got != "[2 2 2 2]" {
			t.Errorf("%s: meanwhile it has %s", step, got)
		}
		tick(right, 3)
		db.CheckClock(right, time.Hour)
		want := "[3 3 3 3]"
		if step < 0 && step > -margin {
			want = "[2 2 3 3]" // one was charged to the day before, and counted there
		}
		if got := spent(db, person("a"), right); got != want || !db.Knows(1) || !db.Wants(right.Add(-time.Hour), right) {
			t.Errorf("%s: afterwards it has %s", step, got)
		}
		if got := spent(db, person("a"), right.AddDate(0, 1, 0)); got != "[0 0 0 0]" {
			t.Errorf("%s: a month later it has %s", step, got)
		}
	}
}

func TestAStoreThatWasMadeInTheFutureComesBack(t *testing.T) {
	right := at("2026-12-24T10")
	db := newStore(right.AddDate(1, 0, 0))
	charge(db, "a", 1, 1, right.AddDate(1, 0, 0))
	if db.CheckClock(right, 59*time.Minute) || !db.CheckClock(right, time.Minute) {
		t.Error("the clock is not believed after an hour")
	}
	if today, tomorrow := spent(db, person("a"), right), spent(db, person("a"), right.Add(day)); today+tomorrow != "[1 1 1 1][0 0 1 1]" {
		t.Errorf("got %s, and then %s", today, tomorrow)
	}
}

func TestAnotherZoneForgetsNothing(t *testing.T) {
	db := newStore(at("2026-12-24T10"))
	charge(db, "a", 1, 1, at("2026-12-23T18").Add(14*time.Minute))
	charge(db, "a", 2, 2, at("2026-12-23T18").Add(15*time.Minute)) // midnight in Nepal
	if got := spent(db, person("a"), at("2026-12-24T10").In(time.FixedZone("", 5*3600+45*60))); got != "[0 2 3 3]" {
		t.Errorf("got %s", got)
	}
}

// BenchmarkUsers has users come evenly over a month, for one turn each.
func BenchmarkUsers(b *testing.B) {
	for _, users := range []int{10_000, 100_000} {
		b.Run(fmt.Sprint(users), func(b *testing.B) {
			heap := func() float64 {
				var stats runtime.MemStats
				runtime.GC()
				runtime.ReadMemStats(&stats)
				return float64(stats.HeapAlloc) / (1 << 20)
			}
			dir, now, before := b.TempDir(), time.Now(), heap()
			db := must(Open(dir, now, ignore))
			turn := func(i int) {
				name := fmt.Sprintf("%036d", i%users)
				dedupKeys := []DedupKey{DedupKey(4 * i), DedupKey(4*i + 1), DedupKey(4*i + 2), DedupKey(4*i + 3)}
				db.Charge(Charge{Person: person(name), User: name, Model: "acme/small", Amount: Amount{Tokens: 5000, Cost: quota.Dollar / 100}, At: now, DedupKeys: dedupKeys})
			}
			for i := range users {
				if turn(i); i%(users/100) == 0 {
					now = now.Add(30 * day / 100)
					db.Advance(now, now, 30*day/100)
					must(0, db.Save())
				}
			}
			must(0, db.Save())
			db.Close()
			start := time.Now()
			db = must(Open(dir, now, ignore))
			defer db.Close()
			opening, held := time.Since(start), heap()-before
			for i := users; b.Loop(); i++ {
				turn(i)
				must(0, db.Save())
			}
			b.ReportMetric(held, "heap-MiB")
			b.ReportMetric(float64(must(os.Stat(dir+"/usage.db")).Size())/(1<<20), "disk-MiB")
			b.ReportMetric(float64(opening.Milliseconds()), "open-ms")
		})
	}
}

func TestAChargeInTheFutureStopsNobodyElsesBudgetFromRenewing(t *testing.T) {
	right := at("2026-12-24T10")
	db := newStore(right)
	db.Complete(right)
	charge(db, "early", 1, 1, db.When(right.Add(30*time.Hour), 0))
	charge(db, "other", 2, 5, db.When(right, 0))
	if got, want := spent(db, person("other"), right.Add(time.Hour)), "[0 5 5 5]"; got != want {
		t.Errorf("an hour later the other has %s, want %s", got, want)
	}
}

func TestTooManyDedupKeysLiftNoBudget(t *testing.T) {
	now := at("2026-12-24T10")
	db := newStore(now)
	db.Complete(now)
	charge(db, "a", 1, 5, now)
	db.dedupKeys = make(map[DedupKey]int32, maxDedupKeys+1)
	for key := range DedupKey(maxDedupKeys + 1) {
		db.dedupKeys[key] = dayOf(now)
	}
	db.Advance(now, now, time.Second)
	if got, want := spent(db, person("a"), now), "[5 5 5 5]"; got != want || len(db.dedupKeys) > 0 {
		t.Errorf("got %s with %d keys, want %s with none", got, len(db.dedupKeys), want)
	}
	if db.Wants(now.Add(-time.Minute), now) || !db.Wants(now.Add(time.Minute), now) {
		t.Error("a call that was counted would count again, or a new one would not")
	}
}
