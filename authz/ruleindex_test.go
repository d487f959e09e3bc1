package authz

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

const perUser = "scopes: [operator.write], agent: a, sessions: per-user"

func TestQuotedValuesAreNeverChanged(t *testing.T) {
	for _, name := range []string{"ann\u00a0lee", "ann\u200blee", " ann", "it's\u00a0#1"} {
		for _, quoted := range []string{`"` + name + `"`, "'" + strings.ReplaceAll(name, "'", "''") + "'"} {
			// The rest of the file is as a web page gives it.
			copied := strings.ReplaceAll("# it's copied\nkeys:\n"+keyLine("k", perUser+", note: @, users: [{match: @, blocked: true}]"), " ", "\u00a0")
			key := policyOf(Config{}, strings.ReplaceAll(copied, "@", quoted)).KeyNamed("k")
			if key.Note != name || !key.LimitsFor(User{Name: name}).Blocked {
				t.Errorf("%q was read as the note %q and the match %q", quoted, key.Note, key.Users[0].Match)
			}
			for _, other := range []string{"ann lee", "annlee", "ann"} {
				if key.LimitsFor(User{Name: other}).Blocked {
					t.Errorf("the rule for %q blocks %q", name, other)
				}
			}
		}
	}
}

func TestTheIndexFindsTheFirstRuleThatMatches(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	text := func(letters string) (text string) {
		for range 1 + random.IntN(3) {
			text += string(letters[random.IntN(len(letters))])
		}
		return text
	}
	for range 2000 {
		key := &Key{}
		for range random.IntN(8) {
			key.Users = append(key.Users, UserRule{Match: Match([]string{"", groupMark}[random.IntN(2)] + text("abA*"))})
		}
		key.ruleIndex = indexRules(key.Users)
		user := User{Name: []string{"", "", groupMark}[random.IntN(3)] + text("abA"), SignedIn: random.IntN(2) == 0, Groups: []string{text("abA"), text("abA")}}
		var want *UserRule
		if i := slices.IndexFunc(key.Users, func(rule UserRule) bool { return rule.Match.Matches(user) }); i >= 0 {
			want = &key.Users[i]
		}
		if got := key.RuleFor(user); got != want {
			t.Fatalf("among %v, %+v has the rule %v, want %v", key.Users, user, got, want)
		}
	}
}

// BenchmarkRules loads a policy with its warnings, as a reload does, and matches one user for each rule, as usage does.
func BenchmarkRules(b *testing.B) {
	for _, count := range []int{1000, 10_000, 50_000} {
		var rules []string
		for i := range count {
			rules = append(rules, fmt.Sprintf("{match: user%d@example.com, budget: $1/day}", i))
		}
		text := "keys:\n" + keyLine("k", perUser+", users: ["+strings.Join(rules, ",\n")+"]")
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			for b.Loop() {
				policy := policyOf(Config{}, text)
				policy.Warnings(policy.KeyNamed("k").Expires)
				for i := range count {
					policy.KeyNamed("k").LimitsFor(User{Name: fmt.Sprintf("user%d@example.com", i)})
				}
			}
		})
	}
}
