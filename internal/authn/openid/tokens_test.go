package openid

import (
	"errors"
	"fmt"
	"testing"

	"github.com/coreos/go-oidc/v3/oidc"

	"methodgate/internal/rawjson"
)

func TestWhatClaimsSay(t *testing.T) {
	provider := New(Config{GroupsClaim: "realm.groups"})
	for claims, want := range map[string]string{
		`{"email":"Al@Example.com","email_verified":true}`:         "al@example.com []",
		`{"email":"al@example.com","xms_edov":"true"}`:             "al@example.com []",
		`{"email":"al@example.com"}`:                               " []",
		`{"email":"\u212a@example.com","email_verified":true}`:     "\u212a@example.com []",
		`{"realm":{"groups":["a",7]}}`:                             " [a 7]",
		`{"realm.groups":"whole","realm":{"groups":["the path"]}}`: " [whole]",
		`{"realm":{"groups":[{"name":"a"}]}}`:                      "refused",
	} {
		identity, err := provider.read(&discovery{Provider: &oidc.Provider{}}, "s", rawjson.Value(claims).Object())
		got := fmt.Sprint(identity.Email, " ", identity.Groups)
		if errors.Is(err, ErrRefused) {
			got = "refused"
		}
		if got != want {
			t.Errorf("%s: got %q, want %q", claims, got, want)
		}
	}
}

func TestAnAddressIsCarriedOverOnlyIfUserinfoDoesNotContradictIt(t *testing.T) {
	for info, want := range map[string]string{
		`{}`: "al@x", `{"email":"al@x"}`: "al@x", `{"email":"bo@x"}`: "", `{"email":"al@x","email_verified":false}`: "",
	} {
		said, _ := New(Config{GroupsClaim: "groups"}).read(&discovery{Provider: &oidc.Provider{}}, "s", rawjson.Value(info).Object())
		if said.carryOver(Identity{Email: "al@x"}); said.Email != want {
			t.Errorf("%s: got %q, want %q", info, said.Email, want)
		}
	}
}

func TestOnlyLoopbackMayBePlainHTTP(t *testing.T) {
	for address, want := range map[string]bool{
		"https://id.example.com": true, "http://127.0.0.1:9": true, "http://localhost": true,
		"http://id.example.com": false, "http://localhost.example.com": false, "https://al@id.example.com": false, "id.example.com": false,
	} {
		if err := CheckAddress(address); (err == nil) != want {
			t.Errorf("%s: got %v, want it to pass: %v", address, err, want)
		}
	}
}
