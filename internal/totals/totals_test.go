package totals

import (
	"bytes"
	"fmt"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	"methodgate/authz"
	"methodgate/internal/people"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func at(text string) time.Time { return must(time.Parse("2006-01-02T15", text)) }

func person(user string) people.Person { return people.New(authz.HashKey("first"), user) }

func spent(b *Book, who people.Person, now time.Time) string {
	account, _ := b.Account(who)
	return fmt.Sprint(account.Spent(authz.Hour, now), account.Spent(authz.Day, now), account.Spent(authz.Week, now), account.Spent(authz.Month, now))
}

// sample makes the book that authz/testdata/usage1.db holds.
func sample(dir string) *Book {
	book := must(Open(dir, at("2026-12-01T00")))
	book.Name(person("Zoë"), "Zoë", at("2026-12-01T00"))
	for i, when := range []string{"2026-12-24T10", "2026-12-24T09", "2026-12-21T00", "2026-12-20T23", "2026-11-30T23"} {
		book.Charge(person("Zoë"), CallID{byte(i)}, 1<<i, at(when))
	}
	book.Charge(person("other"), CallID{9}, 100, at("2026-12-24T10"))
	book.Advance(at("2026-12-24T10"))
	must(0, book.Save())
	return book
}

func expectSample(t *testing.T, dir string) {
	t.Helper()
	now := at("2026-12-24T10")
	book := must(Open(dir, now))
	defer book.Close()
	if book.Charge(person("Zoë"), CallID{0}, 1, now) || book.Charge(person("Zoë"), CallID{1}, 2, at("2026-12-24T09")) {
		t.Error("a call counts again after a restart")
	}
	if user, key := spent(book, person("Zoë"), now), spent(book, person("").Key(), now); user != "1 3 7 15" || key != "101 103 107 115" {
		t.Errorf("the user has %s, and the key %s", user, key)
	}
	if got := spent(book, person("Zoë"), at("2026-12-25T00")); got != "0 0 7 15" {
		t.Errorf("on the next day, the user has %s", got)
	}
	if len(book.calls) != 2 {
		t.Errorf("%d calls are remembered", len(book.calls))
	}
}

func TestFormat1(t *testing.T) {
	dir := t.TempDir()
	must(0, os.WriteFile(dir+"/usage.db", must(os.ReadFile("../../authz/testdata/usage1.db")), 0o600))
	expectSample(t, dir)
	if entries := fmt.Sprint(must(Read(dir))); !strings.Contains(entries, "Zoë") {
		t.Errorf("got %s", entries)
	}
}

func TestABookOutlivesItsSidecar(t *testing.T) {
	dir := t.TempDir()
	book := sample(dir)
	if _, err := Open(dir, time.Now()); err == nil || !strings.Contains(err.Error(), "another sidecar") {
		t.Errorf("a second sidecar got %v", err)
	}
	if entries := must(Read(dir)); len(entries) != 3 {
		t.Errorf("beside a sidecar, it reads %v", entries)
	}
	book.Charge(person("Zoë"), CallID{20}, 1000, at("2026-12-24T10")) // which the crash loses
	book.Close()
	expectSample(t, dir)

	book = must(Open(dir, time.Now()))
	defer book.Close()
	if !book.Charge(person("Zoë"), CallID{20}, 1000, at("2026-12-24T10")) {
		t.Error("a call that was not saved is not counted again")
	}
	book.Advance(at("2027-01-03T00")) // whose week began in December
	if must(0, book.Save()); len(book.accounts) != 0 || len(must(Read(dir))) != 0 {
		t.Errorf("old periods are kept: %v", must(Read(dir)))
	}
}

func TestAFileThatIsLostOrUnwritableLosesNoTotal(t *testing.T) {
	dir := t.TempDir()
	book := sample(dir)
	must(0, os.WriteFile(dir+"/usage.db", nil, 0o600))
	book.Name(person("new"), "new", at("2026-12-24T10"))
	if err := book.Save(); err == nil || !book.Unsaved() {
		t.Errorf("saving to an emptied file gave %v", err)
	}
	must(0, os.Remove(dir+"/usage.db"))
	must(0, book.Save())
	book.Close()
	expectSample(t, dir)
}

// TestDamageIsNeverAWrongTotal cuts and changes the file all over. Each version must be
// refused, or read as it was, and no length in it may be taken on trust.
func TestDamageIsNeverAWrongTotal(t *testing.T) {
	dir := t.TempDir()
	sample(dir).Close()
	good, want := must(os.ReadFile(dir+"/usage.db")), fmt.Sprint(must(Read(dir)))
	page := os.Getpagesize()
	versions := [][]byte{{}, []byte("text"), make([]byte, len(good)), good[:2*page], good[:4*page], bytes.ReplaceAll(good, []byte("Zo"), []byte("Mo"))}
	for start := 2 * page; start < len(good); start += page { // with one of its first two pages, bbolt goes back a transaction
		for offset := 0; offset < 600; offset += 3 {
			changed := bytes.Clone(good)
			changed[start+offset] ^= 0x55
			versions = append(versions, changed)
		}
	}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	refused := 0
	for i, version := range versions {
		must(0, os.WriteFile(dir+"/usage.db", version, 0o600))
		entries, err := Read(dir)
		if err != nil {
			refused++
		} else if fmt.Sprint(entries) != want || i < 6 {
			t.Errorf("version %d reads as %v", i, entries)
		}
	}
	if refused < 30 {
		t.Errorf("only %d versions were refused", refused)
	}
	runtime.ReadMemStats(&after)
	if allocated := after.TotalAlloc - before.TotalAlloc; allocated > 100<<20 {
		t.Errorf("reading them allocated %d MiB", allocated>>20)
	}
}

func TestARecordHoldsTheLongestNameAndLittleMore(t *testing.T) {
	dir := t.TempDir()
	book := sample(dir)
	defer book.Close()
	now := at("2026-12-24T10")
	name := strings.Repeat("n", 256)
	user := person(name)
	book.Name(user, name, now)
	must(0, book.Save())
	if entries := fmt.Sprint(must(Read(dir))); !strings.Contains(entries, name) {
		t.Errorf("got %s", entries)
	}

	db := must(bbolt.Open(dir+"/usage.db", 0o600, nil))
	must(0, db.Update(func(tx *bbolt.Tx) error {
		return tx.Bucket([]byte("spending")).Put(append([]byte("a"), user[:]...), make([]byte, 2000))
	}))
	must(0, db.Close())
	book.Charge(user, CallID{30}, 1, now)
	if err := book.Save(); err == nil || !strings.Contains(err.Error(), "damaged") {
		t.Errorf("saving over a record that has grown gave %v", err)
	}
}

func TestANewerFormatIsNamed(t *testing.T) {
	dir := t.TempDir()
	sample(dir).Close()
	db := must(bbolt.Open(dir+"/usage.db", 0o600, nil))
	must(0, db.Update(func(tx *bbolt.Tx) error {
		return tx.Bucket([]byte("spending")).Put([]byte("version"), appendNumber(nil, 2))
	}))
	must(0, db.Close())
	if _, err := Open(dir, time.Now()); err == nil || !strings.Contains(err.Error(), "format 2") {
		t.Errorf("got %v", err)
	}
}

func TestAccountsAreBounded(t *testing.T) {
	book := must(Open("", time.Now()))
	for i := range MaxAccounts {
		book.accounts[people.Person{15: byte(i), 14: byte(i >> 8), 13: byte(i >> 16)}] = Account{}
	}
	book.Charge(person("late"), CallID{}, 5, time.Now())
	if _, room := book.Account(person("late")); room || spent(book, person("late").Key(), time.Now()) != "5 5 5 5" {
		t.Error("one user too many has an account, or costs the key nothing")
	}
}

// BenchmarkUsers reports what users with names of 36 bytes cost in memory and on disk, and
// the time of one charge with its save.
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
			book := must(Open(dir, now))
			charge := func(i int) {
				name := fmt.Sprintf("%036d", i%users)
				book.Name(person(name), name, now)
				book.Charge(person(name), CallID(appendNumber(make([]byte, 4), int64(i))), 1000, now)
			}
			for i := range users {
				if charge(i); i%1000 == 999 {
					now = now.Add(time.Minute)
					book.Advance(now.Add(-2 * time.Minute))
					must(0, book.Save())
				}
			}
			book.Close()
			start := time.Now()
			book = must(Open(dir, now))
			defer book.Close()
			opening, held := time.Since(start), heap()-before
			for i := users; b.Loop(); i++ {
				charge(i)
				must(0, book.Save())
			}
			b.ReportMetric(held, "heap-MiB")
			b.ReportMetric(float64(must(os.Stat(dir+"/usage.db")).Size())/(1<<20), "disk-MiB")
			b.ReportMetric(float64(opening.Milliseconds()), "open-ms")
		})
	}
}
