package policyfile

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"methodgate/authz"
)

func TestAnEditOfOneKeyLeavesThoseThatMergeIt(t *testing.T) {
	text := expand(`keys:
  - &first
    name: a
    hash: $a
    scopes: [operator.write]
    agent: shop
    sessions: per-user
    rate: 1/s
    users: [{match: eve, blocked: true}]
  - <<: *first
    name: b
    hash: $b
`)
	describe := func(file *authz.File) (all string) {
		for _, key := range keysOf(t, file) {
			all += fmt.Sprintf("%s %s %v %d; ", key.Name, key.Rate, key.Trusted, len(key.Users))
		}
		return all
	}
	for i, c := range []struct {
		edit Edit
		want string
	}{
		{Set("a", Entry{Bool("trusted", true), {Name: "rate"}}), "a  true 1; b 1/s false 1; "},
		{Set("b", Entry{Text("rate", "2/s")}), "a 1/s false 1; b 2/s false 1; "},
		{Rotate("a", authz.HashKey("new"), time.Time{}), "a 1/s false 1; b 1/s false 1; "},
		{Block("a", "mal"), "a 1/s false 2; b 1/s false 1; "},
		{Block("b", "mal"), "a 1/s false 1; b 1/s false 2; "},
		{Revoke("a"), "b 1/s false 1; "},
	} {
		edited, file, err := c.edit.Apply("policy.yaml", []byte(text))
		if err != nil {
			t.Errorf("edit %d: %v", i, err)
		} else if got := describe(file); got != c.want {
			t.Errorf("edit %d gives %q, want %q:\n%s", i, got, c.want, edited)
		}
	}
	if _, _, err := Set("b", Entry{{Name: "rate"}}).Apply("policy.yaml", []byte(text)); err == nil || !strings.Contains(err.Error(), "remove it there") {
		t.Errorf("removing an inherited field gives %v, want where to remove it", err)
	}
}

func TestAnEditRemovesWhatAKilledCommandLeft(t *testing.T) {
	dir := t.TempDir()
	for _, name := range []string{".methodgate-123456", ".methodgate-notes"} {
		if err := os.WriteFile(filepath.Join(dir, name), nil, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	_, err := Add(entry("a")).Save(dir + "/policy.yaml")
	if left, _ := os.ReadDir(dir); err != nil || len(left) != 2 || left[0].Name() != ".methodgate-notes" {
		t.Errorf("got %v and %v, want the policy and the owner's own file", left, err)
	}
}
