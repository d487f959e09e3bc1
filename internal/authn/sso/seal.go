package sso

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"

	"methodgate/internal/authn/usertoken"
)

// A purpose keeps one kind of sealed text from passing for another.
type purpose string

const (
	forCookie purpose = "methodgate sign-in cookie v1"
	forToken  purpose = "methodgate sign-in token v1"
	forState  purpose = "methodgate sign-in state v1"
	forStore  purpose = "methodgate sign-in store v1"
)

// tokenPrefix starts as a key does, so that whatever hides keys hides these tokens.
const tokenPrefix = "mg_s."

// nginx takes 4 kB of an answer's headers, and 8 kB of one header of a request. A cookie is set only with a redirect.
const (
	maxCookieBytes = 2400
	maxTokenBytes  = 7000
)

// cipher has a key that every replica can derive, and that the policy file does not give away.
func (s *Service) cipher(use purpose) cipher.AEAD {
	// None of these fails for a key of this size.
	key, _ := hkdf.Key(sha256.New, []byte(s.config.GatewaySecret()), []byte(s.config.Provider.Client()), string(use), 32)
	block, _ := aes.NewCipher(key)
	sealer, _ := cipher.NewGCMWithRandomNonce(block)
	return sealer
}

func seal[T record | attempt | personFile](s *Service, value T, use purpose) string {
	text, _ := json.Marshal(value) // strings and numbers cannot fail
	return base64.RawURLEncoding.EncodeToString(s.cipher(use).Seal(nil, nil, text, nil))
}

func unseal[T record | attempt | personFile](s *Service, sealed string, use purpose) (value T, ok bool) {
	if sealed == "" || len(sealed) > maxTokenBytes && use != forStore || usertoken.CheckSecret(s.config.GatewaySecret()) != nil {
		return value, false
	}
	data, err := base64.RawURLEncoding.Strict().DecodeString(sealed)
	if err != nil {
		return value, false
	}
	text, err := s.cipher(use).Open(nil, nil, data, nil)
	return value, err == nil && json.Unmarshal(text, &value) == nil
}
