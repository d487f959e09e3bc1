package authz

import (
	"errors"
	"strings"
	"time"
)

// A Secret is one that a key had before it was rotated, and that works for a while longer.
type Secret struct {
	Hash  Hash
	Until time.Time
}

// String returns the secret as the policy file writes it.
func (s Secret) String() string {
	return s.Hash.String() + " until " + s.Until.UTC().Format(time.RFC3339)
}

// ParseSecret reads what [Secret.String] writes.
func ParseSecret(text string) (Secret, error) {
	hashText, timeText, _ := strings.Cut(text, " until ")
	hash, hashErr := parseHash(hashText)
	until, timeErr := time.Parse(time.RFC3339, timeText)
	if hashErr != nil || timeErr != nil {
		return Secret{}, errors.New("malformed entry of previous: leave it as `methodgate key rotate` wrote it, or remove it")
	}
	return Secret{Hash: hash, Until: until}, nil
}

func (k *Key) hashes() []Hash {
	hashes := []Hash{k.Hash}
	for _, old := range k.Previous {
		hashes = append(hashes, old.Hash)
	}
	return hashes
}

// addPreviousSecrets makes each a copy of its key that only [Policy.Key] finds, and that expires with the secret. So whatever
// goes by a key's hash and expiry, such as a connection or a browser's token, lasts just as long as the secret that it came from.
func (f *File) addPreviousSecrets() {
	for _, key := range f.keys {
		for _, old := range key.Previous {
			earlier := *key
			earlier.Hash = old.Hash
			if !key.Expired(old.Until) {
				earlier.Expires = old.Until
			}
			f.byHash[old.Hash] = &earlier
		}
	}
}
