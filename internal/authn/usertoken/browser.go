package usertoken

import (
	"time"

	"github.com/golang-jwt/jwt/v5"

	"methodgate/authz"
)

// browserLife is how long a browser stays signed in. Each use gets it a new token.
const browserLife = 30 * 24 * time.Hour

// ForBrowser returns the token that a browser keeps in place of a key, or of a user's token. For a key,
// the user and the expiry are empty.
func ForBrowser(kept Token, gatewaySecret string) (string, error) {
	signingKey, err := signingKey(gatewaySecret, kept.Key, forBrowsers)
	if err != nil {
		return "", err
	}
	var said claims
	said.Issuer = kept.Key.Name
	said.Subject = kept.User
	said.ExpiresAt = jwt.NewNumericDate(time.Now().Add(browserLife))
	if !kept.Expires.IsZero() {
		said.Until = jwt.NewNumericDate(kept.Expires)
	}
	text, err := jwt.NewWithClaims(jwt.SigningMethodHS256, said).SignedString(signingKey)
	return prefix + text, err
}

// VerifyBrowsers returns what a browser's token stands for, unless that has gone unused for too long.
func VerifyBrowsers(text, gatewaySecret string, policy *authz.Policy, now time.Time) (kept Token, ok bool) {
	key, said := parse(text, gatewaySecret, policy, forBrowsers)
	// A key that has since become per-user, or has stopped being so, stands for other people.
	if key == nil || !now.Before(said.ExpiresAt.Time) || (key.Sessions == authz.PerUser) != (said.Subject != "") {
		return Token{}, false
	}
	kept = Token{Key: key, User: said.Subject}
	if said.Until != nil {
		kept.Expires = said.Until.UTC()
	}
	return kept, true
}
