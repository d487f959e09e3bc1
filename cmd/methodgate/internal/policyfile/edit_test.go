package policyfile

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/plaintext"
)

func entry(name string) Entry {
	return Entry{Text("name", name), Text("hash", authz.HashKey(name).String()), List("scopes", []string{"operator.read"})}
}

// expand writes out $a and $b, the hashes of the keys a and b.
func expand(text string) string {
	return strings.NewReplacer("$a", entry("a").Text("hash"), "$b", entry("b").Text("hash"), "$new", entry("new").Text("hash"), "$device", authz.HashKey("a").DeviceText()).
		Replace(text)
}

func keysOf(t *testing.T, f *authz.File) (keys []*authz.Key) {
	policy, err := authz.NewPolicy(authz.Config{File: f})
	if err != nil {
		t.Fatal(err)
	}
	return slices.Collect(policy.Keys())
}

func TestExactText(t *testing.T) {
	const item = "- name: new\n%[1]s  hash: $new\n%[1]s  scopes: [operator.read]\n"
	indented, add, rotate := "  "+fmt.Sprintf(item, "  "), Add(entry("new")), Rotate("a", authz.HashKey("new"), time.Time{})
	set := Set("a", Entry{List("scopes", []string{"operator.read"}), {Name: "rate"}, Text("note", "a: b")})
	for i, c := range []struct {
		edit          Edit
		before, after string
	}{
		{add, "", "keys:\n" + indented},
		{add, "# mine\n", "# mine\nkeys:\n" + indented},
		{add, "deny: [a] # why\n\n# end", "deny: [a] # why\nkeys:\n" + indented + "\n# end"},
		{add, "keys: [] # none\ndeny: [a]\n", "keys: # none\n" + indented + "deny: [a]\n"},
		{add, "keys:\n- {name: a, hash: '$a', role: node}\n\n# next\ndeny: [a]\n", "keys:\n- {name: a, hash: '$a', role: node}\n" + fmt.Sprintf(item, "") + "\n# next\ndeny: [a]\n"},
		{add, "{}", `{"keys": [{"name": "new", "hash": "$new", "scopes": ["operator.read"]}]}`},
		{add, "{\n\t\"keys\": []\n}\n", "{\n\t\"keys\": [\n\t\t{\n\t\t\t\"name\": \"new\",\n\t\t\t\"hash\": \"$new\",\n\t\t\t\"scopes\": [\"operator.read\"]\n\t\t}\n\t]\n}\n"},
		{rotate, "keys:\n  - hash: \"$a\" # why\n    name: a\n    role: node\n", "keys:\n  - hash: \"$new\" # why\n    device: \"$device\"\n    name: a\n    role: node\n"},
		{rotate, "keys: [{name: a, hash: $b, device: $device, role: node}]", "keys: [{name: a, hash: $new, device: $device, role: node}]"},
		{Revoke("a"), "deny: [x]\nkeys: # all\n  # above\n  - name: a # beside\n    # within\n    hash: $a\n    role: node\n# below\n", "deny: [x]\nkeys: [] # all\n# below\n"},
		{Revoke("b"), "keys:\n- {name: a, hash: $a, role: node}\n  # a's\n# - {hash: $new}\n- {name: b, hash: $b, role: node}\n", "keys:\n- {name: a, hash: $a, role: node}\n  # a's\n# - {hash: $new}\n"},
		{set, "keys:\n- rate: 1/s\n  name: a # who\n  hash: $a\n  scopes: # why\n  - operator.write\n\ndeny: [x]\n", "keys:\n- name: a # who\n  hash: $a\n  scopes: [operator.read]\n  note: 'a: b'\n\ndeny: [x]\n"},
		{set, "keys:\n- name: a\n  note: old, [x] # why\n  hash: $a\n  scopes: []\n  rate: 1/s\n", "keys:\n- name: a\n  note: 'a: b' # why\n  hash: $a\n  scopes: [operator.read]\n"},
		{set, `{"keys": [{"name": "a", "hash": "$a", "rate": "1/s", "scopes": []}]}`, `{"keys": [{"name": "a", "hash": "$a", "note": "a: b", "scopes": ["operator.read"]}]}`},

		// A revocation works on a file with an error elsewhere.
		{Revoke("a"), "denny: [\nkeys:\n- scopes:\n  - x\n  name: a\n  hash: $a\n- name: ab\n  hash: $b\n", "denny: [\nkeys:\n- name: ab\n  hash: $b\n"},
		{Revoke("b"), `{"kyes": [{"name": "a", "hash": "$a"}, {"hash": "$b", "name": "b"}]}`, `{"kyes": [{"name": "a", "hash": "$a"}]}`},
		{Revoke("a"), "keys:\n- {name: a, hash: $a}\n- {name: a, hash: $b}\n", "keys:\n\n\n"},
		{Revoke("a"), "keys:\n- {name: a, hash: $a, scopes: &s [operator.read]}\n- {name: b, hash: $b, scopes: *s}\n", "keys:\n- {name: b, hash: $b, scopes: [\"operator.read\"]}\n"},
	} {
		if got, _, err := c.edit.Apply("p.yaml", []byte(expand(c.before))); err != nil || string(got) != expand(c.after) {
			t.Errorf("case %d: %v, got\n%s\nwant\n%s", i, err, got, expand(c.after))
		}
	}
}

func layouts() []string {
	compact := `{"deny":["a\/b"],"keys":[{"name":"a","hash":"$a","role":"node"},{"name":"b","scopes":[],"hash":"$b"}],"methods":{}}`
	var pretty bytes.Buffer
	_ = json.Indent(&pretty, []byte(compact), "", "\t")
	return []string{
		compact,
		pretty.String() + "\n",
		"# é top\ndeny: [x]\nkeys:\n  # one\n  - name: a\n    hash: $a\n    scopes:\n      - operator.read\n\n  -\n    name: 'b'\n    scopes: [\n      operator.read\n    ]\n    hash: $b\n\n# bottom\nmethods: {}\n",
		"---\nkeys:\n- name: a\n  role: node\n  hash: $a\n- {name: b, hash: $b, role: node}\n...\n",
		"  keys:\n  -   name: a\n      role: node\n      hash:\n        $a\n  -   name: b\n      role: node\n      hash: $b",
		"keys: [ # it's [first\n  {name: a, hash: $a, role: node}, # one\n  {name: b, role: node, hash: $b},\n]\ndeny: [x]\n",
		"{deny: [x], keys: [{name: a, hash: $a, role: node}, {name: b, hash: $b, role: node}]}\n",
	}
}

// savings are the ways in which editors and shells save a text.
func savings(text string) [][]byte {
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	return [][]byte{
		[]byte(text),
		[]byte(crlf),
		[]byte("\ufeff" + crlf),
		[]byte(strings.ReplaceAll(text, "\n", "\r")),
		[]byte(strings.ReplaceAll(text, "\n", " \t\n")),
		[]byte(strings.ReplaceAll(text, " ", "\u00a0")),
		[]byte(strings.ReplaceAll(text, "é", "\xe9")),
		plaintext.Encode("\ufeff"+crlf, []byte{0xff, 0xfe}),
		plaintext.Encode("\ufeff"+text, []byte{0xfe, 0xff}),
	}
}

func TestEveryLayoutAsPeopleSaveIt(t *testing.T) {
	for _, layout := range layouts() {
		for _, original := range savings(expand(layout)) {
			content := original
			apply := func(edit Edit, want ...string) []*authz.Key {
				t.Helper()
				next, file, err := edit.Apply("p", content)
				if err != nil {
					t.Fatalf("%v, on %q", err, content)
				}
				content = next
				keys := keysOf(t, file)
				if !slices.EqualFunc(keys, want, func(k *authz.Key, name string) bool { return k.Name == name }) {
					t.Fatalf("want the keys %v in %q", want, content)
				}
				return keys
			}
			apply(Add(entry("c: 'd")), "a", "b", "c: 'd")
			apply(Revoke("c: 'd"), "a", "b")
			bare := func(b []byte) []string { return strings.Fields(strings.ReplaceAll(plaintext.Decode(b), ",", " ")) }
			if !slices.Equal(bare(content), bare(original)) || content[0] != original[0] {
				t.Errorf("add and revoke made\n%q of\n%q", content, original)
			}
			apply(Rotate("b", authz.HashKey("b2"), time.Time{}), "a", "b")
			if b := apply(Rotate("b", authz.HashKey("b3"), time.Time{}), "a", "b")[1]; b.Hash != authz.HashKey("b3") ||
				b.Device != authz.HashKey("b") {
				t.Errorf("the rotated key is %+v", b)
			}
			for _, name := range []string{"a", "b"} {
				apply(Set(name, Entry{Text("rate", "1/s"), Text("role", "operator"), List("scopes", []string{"operator.write"})}), "a", "b")
				apply(Set(name, Entry{{Name: "rate"}, {Name: "role"}}), "a", "b")
			}
			apply(Revoke("a"), "b")
			apply(Revoke("b"))
			apply(Add(entry("e")), "e")
			// The comment "one" was the key a's.
			before, after := plaintext.Decode(original), plaintext.Decode(content)
			if strings.Count(before, "#")-strings.Count(before, "one") != strings.Count(after, "#") ||
				strings.Contains(before, "\r\n") && strings.Count(after, "\r\n") != strings.Count(after, "\n") {
				t.Errorf("comments or line ends changed: %q", after)
			}
		}
	}
}

func TestAnEditThatWouldChangeMoreIsRefused(t *testing.T) {
	// To the parser, U+2028 ends a line; so its positions are one line off.
	text := expand("# \u2028\nkeys:\n- {name: a, hash: $a, role: node}\n- {name: b, hash: $b, role: node}\n")
	if got, _, err := Revoke("a").Apply("p", []byte(text)); err == nil {
		t.Errorf("got %s", got)
	}
}

func TestSaveKeepsTheFileItsOwners(t *testing.T) {
	dir := t.TempDir()
	link, target := filepath.Join(dir, "link"), filepath.Join(dir, "target")
	if err := os.Symlink("target", link); err != nil {
		t.Fatal(err)
	}
	if _, err := Add(entry("first")).Save(link); err != nil {
		t.Fatal(err)
	}
	_ = os.Chown(target, 1234, 5678) // where the test may
	if err := os.Chmod(target, 0o640); err != nil {
		t.Fatal(err)
	}
	owner := func() string {
		info, _ := os.Lstat(target)
		stat := reflect.ValueOf(info.Sys()).Elem()
		return fmt.Sprint(info.Mode(), stat.FieldByName("Uid"), stat.FieldByName("Gid"))
	}
	before := owner()
	var writers sync.WaitGroup
	for i := range 16 {
		writers.Go(func() {
			if _, err := Add(entry(fmt.Sprint("k", i))).Save([]string{link, target}[i%2]); err != nil {
				t.Error(err)
			}
		})
	}
	writers.Wait()
	file, err := Revoke("first").Save(link)
	if err != nil {
		t.Fatal(err)
	}
	entries, _ := os.ReadDir(dir)
	if to, _ := os.Readlink(link); to != "target" || owner() != before || len(entries) != 2 || len(keysOf(t, file)) != 16 {
		t.Errorf("the link leads to %q, the file is %s and was %s, the folder has %v, and there are %d keys", to, owner(), before,
			entries, len(keysOf(t, file)))
	}
}

func FuzzEdit(f *testing.F) {
	for _, layout := range layouts() {
		f.Add([]byte(expand(layout)))
	}
	f.Fuzz(func(t *testing.T, content []byte) {
		file, err := authz.ParseFile("p", content)
		_, _, _ = Set("a", Entry{{Name: "role"}, List("scopes", nil)}).Apply("p", content) // it must not panic
		for change, edit := range map[int]Edit{1: Add(entry("new")), 0: Rotate("a", authz.HashKey("new"), time.Time{}), -1: Revoke("a")} {
			if _, edited, editErr := edit.Apply("p", content); err == nil && editErr == nil &&
				len(keysOf(t, edited)) != len(keysOf(t, file))+change {
				t.Errorf("the number of keys did not change by %d", change)
			}
		}
	})
}
