// Package usertoken makes and checks the tokens of a per-user key's users.
//
// A token is "mg_" and a JSON Web Token (RFC 7519), signed with HMAC-SHA256. Its issuer is
// the key's name, and its subject the user. The signing key comes by HKDF (RFC 5869) from
// the gateway's secret and the key's hash. So nothing is stored, replicas agree, the policy
// file alone forges nothing, and rotating the key ends its tokens.
package usertoken

import (
	"crypto/hkdf"
	"crypto/sha256"
	"errors"
	"regexp"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/golang-jwt/jwt/v5"

	"methodgate/authz"
)

// How long a token lasts.
const (
	DefaultLife = time.Hour
	MaxLife     = 24 * time.Hour
)

const (
	prefix        = "mg_" // as a key has, so that whatever hides keys hides tokens
	maxUserBytes  = 256
	maxTokenBytes = 4 << 10
)

// CheckUser returns an error unless the name can be a user's. The error does not repeat it.
func CheckUser(name string) error {
	switch {
	case !fits(name):
		return errors.New("a user's name is 1 to 256 bytes of UTF-8")
	case unfilled.MatchString(name):
		return errors.New("the user's name is a template that was never filled in, which would make all users one person")
	case absent.MatchString(name):
		return errors.New("the user's name is what a program prints for a missing value, which would make all users one person")
	}
	return nil
}

func fits(name string) bool { return name != "" && len(name) <= maxUserBytes && utf8.ValidString(name) }

var (
	unfilled = regexp.MustCompile(`\{\{.*\}\}|[$#%]\{.*\}|\{%.*%\}|<%.*%>|(?i:%7B%7B)|` +
		`^\s*(\$[A-Za-z_][\w.]*|\$\(.*\)|%[A-Za-z_]\w*%|%[sdv]|\{[A-Za-z_.]*\}|<[A-Za-z_ -]+>)\s*$`)
	absent = regexp.MustCompile(`^\s*(undefined|null|NULL|None|NaN|\(null\)|\[object Object\]|""|'')?\s*$`)
)

// A Token is what a token says.
type Token struct {
	Key     *authz.Key
	User    string
	Expires time.Time
}

// An Issued is a new token, as its JSON has it.
type Issued struct {
	Token     string    `json:"token"`
	ExpiresAt time.Time `json:"expires_at"`
}

// Issue returns a token that lasts for life from now.
func Issue(key *authz.Key, user string, life time.Duration, gatewaySecret string) (Issued, error) {
	switch {
	case key.Sessions != authz.PerUser:
		return Issued{}, errors.New("only a key with sessions: per-user has users' tokens")
	case key.Expired(time.Now()):
		return Issued{}, errors.New("the key has expired")
	case life < time.Second || life > MaxLife:
		return Issued{}, errors.New("a token lasts for a whole number of seconds, from 1 to 86400 (a day)")
	}
	if err := CheckUser(user); err != nil {
		return Issued{}, err
	}
	signingKey, err := signingKey(gatewaySecret, key, forUsers)
	if err != nil {
		return Issued{}, err
	}
	expires := time.Now().Add(life).Round(time.Second)
	if key.Expired(expires) {
		expires = key.Expires
	}
	claims := jwt.RegisteredClaims{Issuer: key.Name, Subject: user, ExpiresAt: jwt.NewNumericDate(expires)}
	text, err := jwt.NewWithClaims(jwt.SigningMethodHS256, claims).SignedString(signingKey)
	return Issued{Token: prefix + text, ExpiresAt: claims.ExpiresAt.UTC()}, err
}

// A purpose keeps one kind of token from passing for another.
type purpose string

const (
	forUsers    purpose = "methodgate user token v1"
	forBrowsers purpose = "methodgate browser token v1"
)

// ErrShortSecret says why nothing is signed or sealed. Whoever holds a signed text can test guesses
// of the secret against it, as fast as their machine allows.
var ErrShortSecret = errors.New("sign-on and users' tokens need a gateway token of 20 characters or more: " +
	"make one with `openssl rand -hex 24`, and set it as gateway.auth.token and as METHODGATE_UPSTREAM_TOKEN")

// CheckSecret returns an error unless the gateway's secret is fit to derive a key from.
func CheckSecret(gatewaySecret string) error {
	const shortest = 20
	switch {
	case gatewaySecret == "":
		return errors.New("a token needs the gateway's: set METHODGATE_UPSTREAM_TOKEN or METHODGATE_UPSTREAM_TOKEN_FILE")
	case utf8.RuneCountInString(gatewaySecret) < shortest:
		return ErrShortSecret
	}
	return nil
}

func signingKey(gatewaySecret string, key *authz.Key, use purpose) ([]byte, error) {
	if err := CheckSecret(gatewaySecret); err != nil {
		return nil, err
	}
	return hkdf.Key(sha256.New, []byte(gatewaySecret), key.Hash[:], string(use), sha256.Size)
}

// Verify reports whether text is a token of one of the policy's keys, expired or not.
func Verify(text, gatewaySecret string, policy *authz.Policy) (token Token, ok bool) {
	key, said := parse(text, gatewaySecret, policy, forUsers)
	if key == nil || key.Sessions != authz.PerUser || !fits(said.Subject) {
		return Token{}, false
	}
	return Token{Key: key, User: said.Subject, Expires: said.ExpiresAt.UTC()}, true
}

type claims struct {
	jwt.RegisteredClaims
	Until *jwt.NumericDate `json:"until,omitempty"` // in a browser's: the end of the user's token that it came from
}

// parse returns no key unless the token is good, and has an expiry.
func parse(text, gatewaySecret string, policy *authz.Policy, use purpose) (key *authz.Key, said claims) {
	text, found := strings.CutPrefix(text, prefix)
	if !found || len(text) > maxTokenBytes || strings.ContainsAny(text, "\r\n") { // which a base64 decoder skips
		return nil, claims{}
	}
	options := []jwt.ParserOption{
		jwt.WithValidMethods([]string{jwt.SigningMethodHS256.Name}), jwt.WithStrictDecoding(), jwt.WithoutClaimsValidation(),
	}
	parser := jwt.NewParser(options...)
	if _, _, err := parser.ParseUnverified(text, &said); err != nil || said.ExpiresAt == nil {
		return nil, claims{}
	}
	for _, key := range versionsOf(policy, said.Issuer) {
		findKey := func(*jwt.Token) (any, error) { return signingKey(gatewaySecret, key, use) }
		if _, err := parser.Parse(text, findKey); err == nil {
			return key, said
		}
	}
	return nil, claims{}
}

// versionsOf returns the named key with its present secret, and with each earlier one that the policy still has.
func versionsOf(policy *authz.Policy, name string) []*authz.Key {
	key := policy.KeyNamed(name)
	if key == nil {
		return nil
	}
	versions := []*authz.Key{key}
	for _, old := range key.Previous {
		versions = append(versions, policy.Key(old.Hash))
	}
	return versions
}
