// Package people says who a person is, and how the names of their sessions show it.
package people

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"strings"
)

// A Person is a private key, or one user of a per-user key. The first bytes are the same
// for all of a key's people. The zero value is nobody.
//
// Its text is part of the names of sessions at the gateway, and its bytes are in the usage
// store. So neither the derivation nor the encoding may ever change.
type Person [16]byte

const (
	keyBytes     = 6
	personMarker = "mgu"
	personLen    = len(personMarker) + 2*len(Person{})
)

// New takes what stays the same when a key is rotated, and a user's name. That is
// empty for a private key.
func New(device [32]byte, user string) (person Person) {
	ofKey := sha256.Sum256(append([]byte("methodgate key v1\x00"), device[:]...))
	ofUser := sha256.Sum256(append(append([]byte("methodgate person v1\x00"), device[:]...), user...))
	copy(person[:keyBytes], ofKey[:])
	copy(person[keyBytes:], ofUser[:])
	return person
}

// OfKey returns what stands for all people of a key together.
func OfKey(device [32]byte) Person { return New(device, "").Key() }

// Key returns what stands for all people of the same key together.
func (p Person) Key() Person {
	clear(p[keyBytes:])
	return p
}

// String returns the person's prefix.
func (p Person) String() string { return personMarker + hex.EncodeToString(p[:]) }

// Dashboard starts the names of the sessions to which the gateway gives a title. So there the
// prefix comes second: dashboard:X becomes dashboard:PREFIX:X, and any other X PREFIX:X.
const Dashboard = "dashboard:"

// Session returns the gateway's name for the person's session of the given name.
func (p Person) Session(name string) string {
	if len(name) >= len(Dashboard) && strings.ToLower(name[:len(Dashboard)]) == Dashboard {
		return Dashboard + p.String() + ":" + name[len(Dashboard):]
	}
	return p.String() + ":" + name
}

// OfSession returns whose a session is, by the gateway's key for it.
func OfSession(sessionKey []byte) (person Person, ok bool) {
	rest, isKey := bytes.CutPrefix(sessionKey, []byte("agent:"))
	_, name, _ := bytes.Cut(rest, []byte(":"))
	name = bytes.TrimPrefix(name, []byte(Dashboard))
	if !isKey || len(name) <= personLen || name[personLen] != ':' {
		return Person{}, false
	}
	return parsePerson(name)
}

// parsePerson reads the prefix that starts text.
func parsePerson(text []byte) (person Person, ok bool) {
	if len(text) < personLen || string(text[:len(personMarker)]) != personMarker {
		return Person{}, false
	}
	if _, err := hex.Decode(person[:], text[len(personMarker):personLen]); err != nil {
		return Person{}, false
	}
	return person, true
}

// NamesOther reports whether text has the prefix of anyone but self in it.
func NamesOther(text []byte, self Person) bool {
	for {
		at := bytes.Index(text, []byte(personMarker))
		if at < 0 {
			return false
		}
		if person, ok := parsePerson(text[at:]); ok && (person != self || self == Person{}) {
			return true
		}
		text = text[at+len(personMarker):]
	}
}

// NamesAnyone reports whether a client's text has anyone's prefix, as the gateway
// would read it. No client needs one, and with one it could pass for that person.
func NamesAnyone(text string) bool { return NamesOther([]byte(strings.ToLower(text)), Person{}) }
