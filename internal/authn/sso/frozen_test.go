package sso

import (
	"os"
	"testing"
	"time"

	"methodgate/internal/authn"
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
	service, policy := newService(t)
	service.config.GatewaySecret = secret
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
