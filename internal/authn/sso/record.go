package sso

import (
	"crypto/sha256"
	"encoding/hex"
	"time"

	"methodgate/internal/authn/openid"
)

const (
	idleLife    = 30 * 24 * time.Hour // of a sign-in that is not used, and the whole life of a token
	outageGrace = 4 * time.Hour       // after a check was due, while the provider cannot be asked

	// maxUnconfirmed is how long a sign-in with no refresh token lasts, and a claim that no check repeats.
	maxUnconfirmed = 12 * time.Hour
)

// A record is one person's sign-in at one browser. The store, cookies and tokens all have it in this form.
type record struct {
	ID       string          `json:"id"`
	Identity openid.Identity `json:"who"`
	Refresh  string          `json:"refresh,omitempty"` // once it is signed out, only until the provider has revoked it
	State    state           `json:"state,omitempty"`

	Began   time.Time `json:"began,omitzero"`   // when they last came through the provider; zero in format 1
	Claimed time.Time `json:"claimed,omitzero"` // when the provider last gave all of the identity
	Checked time.Time `json:"checked"`          // when the provider last agreed
	Expires time.Time `json:"expires"`
}

// A state says what a record is good for.
type state string

const (
	active    state = ""
	unchecked state = "unchecked" // it has come from a cookie or a token, and lets nobody in until the provider has agreed
	signedOut state = "signed_out"
	refused   state = "refused"   // by the provider
	reference state = "reference" // of a cookie or a token that only names a record in a store
)

func (r record) hasEnded() bool { return r.State == signedOut || r.State == refused }

// idOf returns who a person is. No name that a key's holder gives can be this, since those are UTF-8.
func idOf(identity openid.Identity) string {
	return "\xff" + identity.Issuer + "\x00" + identity.Subject
}

func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:16])
}

// sealWithin returns as much of a record as fits, so that another replica can go on with it. The groups go first,
// since a check brings them again.
func (s *Service) sealWithin(limit int, kept record, use purpose) string {
	if text := seal(s, kept, use); len(text) <= limit {
		return text
	}
	kept.Identity.Groups = nil
	kept.Identity.MoreGroups = true
	if text := seal(s, kept, use); kept.Refresh != "" && len(text) <= limit {
		return text
	}
	who := openid.Identity{Issuer: kept.Identity.Issuer, Subject: kept.Identity.Subject}
	return seal(s, record{ID: kept.ID, Identity: who, State: reference, Began: kept.Began, Expires: kept.Expires}, use)
}

// imported returns the record of a cookie or a token as the store takes it.
func (r record) imported(now time.Time, recheck time.Duration) record {
	if r.Began.IsZero() { // format 1 has only the groups that a rule went by, and none if it was short of room
		r.Began = r.Checked
		r.Claimed = r.Checked
		r.Identity.MoreGroups = r.Refresh == "" && r.Identity.Groups == nil
	}
	if r.Refresh != "" && (r.Identity.MoreGroups || now.Sub(r.Checked) >= recheck) {
		r.State = unchecked
	}
	return r
}
