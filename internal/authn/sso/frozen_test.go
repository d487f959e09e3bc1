package sso

import (
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"methodgate/internal/authn"
	"methodgate/internal/authn/openid"
	"methodgate/internal/tsv"
)

func TestReleasedCredentialsStillWork(t *testing.T) {
	text, err := os.ReadFile("../../../authz/testdata/credentials1.tsv")
	if err != nil {
		t.Fatal(err)
	}
	frozen := map[string]string{}
	for row := range tsv.Rows(string(text)) {
		frozen[row[0]] = row[1]
	}
	then, err := time.Parse(time.RFC3339, frozen["time"])
	if err != nil {
		t.Fatal(err)
	}
	secret := func() string { return frozen["gateway token"] }
	service, policy := newService(t, "")
	for kind, c := range map[string]struct {
		verify    authn.Verifier
		inBrowser bool
	}{
		"cookie":        {service.Verify, true},
		"account token": {service.Verify, false},
		"browser token": {authn.VerifyBrowser(secret), true},
		"user token":    {authn.VerifyToken(secret), false},
	} {
		got := c.verify(frozen[kind], policy, then)
		if !got.Valid || got.Key.Name != "k" || got.User.Name != "zoe@x" || got.InBrowser != c.inBrowser {
			t.Errorf("the %s gives %+v, want zoe@x of the key k, with InBrowser %v", kind, got, c.inBrowser)
		}
	}
}

// The sample has two sign-ins of zoe@x that began at the given time: "in" holds, and "out" is signed out.
func TestAReleasedStoreOpensWhole(t *testing.T) {
	dir := t.TempDir()
	if err := os.CopyFS(filepath.Join(dir, storeFolder), os.DirFS("../../../authz/testdata/sign-ins1")); err != nil {
		t.Fatal(err)
	}
	service, _ := newService(t, dir)
	then := time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC)
	who := openid.Identity{Issuer: "none:", Subject: "zoe", Email: "zoe@x", Name: "Zoe", Groups: []string{"lab"}, MoreGroups: true, HasInfo: true}
	in := record{ID: "in", Identity: who, Refresh: "r", Began: then, Claimed: then, Checked: then, Expires: then.Add(idleLife)}
	out := in.endedAs(signedOut, then)
	out.ID = "out"
	for _, want := range []record{in, out} {
		if got := service.latest(record{ID: want.ID, Identity: who}); !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
}
