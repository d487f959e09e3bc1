package purge

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"methodgate/authz"
	"methodgate/internal/confine/people"
	"methodgate/internal/usage/store"
)

func TestOnlyTheLeaverIsFound(t *testing.T) {
	const file = `keys:
- {name: staff, hash: '%s', scopes: [operator.write], agent: a, sessions: per-user, users: [{match: ben, blocked: true}]}
- {name: sso, hash: '%s', scopes: [operator.write], agent: a, sessions: per-user, sign_in: ["*"], users: [{match: ben@x.example, blocked: true}]}
- {name: renamed, hash: '%s', scopes: [operator.write], agent: b, sessions: private}`
	parsed, err := authz.ParseFile("f", fmt.Appendf(nil, file, authz.HashKey("staff"), authz.HashKey("sso"), authz.HashKey("renamed")))
	if err != nil {
		t.Fatal(err)
	}
	policy, _ := authz.NewPolicy(authz.Config{File: parsed})

	contents := store.Contents{KeyNames: map[people.Person]string{}}
	for key, name := range map[string]string{"staff": "staff", "sso": "sso", "renamed": "alice", "alice": "alice", "shop": "shop"} {
		contents.KeyNames[people.OfKey(authz.HashKey(key))] = name
	}
	everybody := map[string]people.Person{}
	for who := range strings.FieldsSeq("staff/ben/ben staff/Ben/Ben staff/cy/cy sso/s1/Ben@x.example sso/s2/cy@x.example renamed// alice// shop/ben/ben shop/cy/cy") {
		parts := strings.Split(who, "/")
		everybody[parts[0]+"/"+parts[1]] = people.New(authz.HashKey(parts[0]), parts[1])
		contents.Entries = append(contents.Entries, store.Entry{Person: people.New(authz.HashKey(parts[0]), parts[1]), Name: parts[2]})
	}

	for _, c := range []struct{ key, user, want string }{
		{"alice", "", "alice/"},
		{"shop", "", "shop/ben shop/cy"},
		{"shop", "ben", "shop/ben"},
		{"staff", "ben", "staff/ben"},
		{"sso", "ben@x.example", "sso/s1"},
		{"nobody", "", ""},
		{"staff", "", "revoke it first"},
		{"renamed", "", "revoke it first"},
		{"renamed", "ben", "needs a key with sessions: per-user"},
		{"staff", "cy", "block them first"},
		{"staff", "Ben", "block them first"},
	} {
		leaver, err := Identify(policy, contents, c.key, c.user)
		if err != nil {
			if c.want == "" || !strings.Contains(err.Error(), c.want) {
				t.Errorf("%v: %v", c, err)
			}
			continue
		}
		var found []string
		for name, person := range everybody {
			if leaver.is(person, "") {
				found = append(found, name)
			}
		}
		if slices.Sort(found); strings.Join(found, " ") != c.want {
			t.Errorf("%v: found %q", c, found)
		}
	}
}
