package authz

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"strings"
	"time"

	"methodgate/internal/confine/targets"
	"methodgate/internal/usage/quota"
)

const keyPrefix = "mg_"

// FormatKey encodes 256 random bits as a key.
func FormatKey(random [32]byte) string {
	return keyPrefix + base64.RawURLEncoding.EncodeToString(random[:])
}

// A Hash identifies a key without revealing it.
type Hash [sha256.Size]byte

// HashKey returns the hash of a whole key.
func HashKey(key string) Hash { return sha256.Sum256([]byte(key)) }

// String returns the hash as the policy file writes it.
func (h Hash) String() string { return "sha256:" + hex.EncodeToString(h[:]) }

func parseHash(text string) (Hash, error) {
	digits, ok := strings.CutPrefix(text, "sha256:")
	sum, err := hex.DecodeString(digits)
	if !ok || err != nil || len(sum) != len(Hash{}) {
		// The text stays out of the error: it may be the key itself.
		return Hash{}, errors.New("malformed hash: use sha256: and 64 hex digits, as `methodgate key new` prints them")
	}
	if Hash(sum) == HashKey("") {
		return Hash{}, errors.New("this is the hash of an empty key: make a key with `methodgate key new`")
	}
	return Hash(sum), nil
}

// DeviceText returns the hash as the policy file writes it under device. That is
// not hex, so that [Policy.Retain] cannot take it for the hash of a key in force.
func (h Hash) DeviceText() string { return base64.RawURLEncoding.EncodeToString(h[:]) }

func parseDevice(text string) (Hash, error) {
	sum, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil || len(sum) != len(Hash{}) {
		return Hash{}, errors.New("malformed device: leave it as `methodgate key rotate` wrote it, or remove it")
	}
	return Hash(sum), nil
}

func looksLikeKey(text string) bool {
	return strings.HasPrefix(text, keyPrefix) && len(text) >= len(FormatKey([32]byte{}))
}

// A Key is one entry of the policy file's keys. Do not modify it.
type Key struct {
	Index   int // its place among the file's keys, from 0
	Name    string
	Hash    Hash
	Role    Role
	Scopes  Scopes
	Rate    quota.Rate // zero if unlimited
	Expires time.Time  // the first instant at which it is invalid; zero if never
	Agent   string     // the one agent that it may reach; empty if it is not bound
	OpenAI  bool       // it also works on the gateway's OpenAI-compatible endpoints
	Note    string     // the owner's own words, on one line
	Trusted bool       // its holder may have whatever the agent can reach

	Sessions    Sessions      // whose conversations it sees, if it is bound
	Budgets     quota.Budgets // for the key and all its users together
	UserBudgets quota.Budgets // for each user
	Models      Models        // nil if it may run any
	Jobs        int           // how many scheduled jobs each of its people may keep
	Users       []UserRule
	ruleIndex   *ruleIndex // of Users
	SignIn      []Match    // who becomes one of its users by signing in
	UserRate    quota.Rate // for each user; zero if unlimited

	SharedToken bool     // the gateway's own token works as this key
	Previous    []Secret // from before a rotation
	Digest      Hash     // of its entry's values

	// Device is what its device at the gateway is derived from: the hash that it
	// had before it was first rotated.
	Device Hash

	origin        string
	allow, events *list // nil when absent, which differs from empty
	deny, unlock  list
	params        map[string][]paramRule // by method
	topUps        map[string][]userTopUp // by the user, in lower case
	pins          []Pin
	exemptions    []Exemption // the rest of unlock

	besidePeople, meetsOthersNotes bool
}

// Expired reports whether the key is invalid at the given time.
func (k *Key) Expired(now time.Time) bool { return !k.Expires.IsZero() && !now.Before(k.Expires) }

// Lists returns the key's patterns as they are written. allow and events are nil
// if the key has no such list, which differs from an empty one.
func (k *Key) Lists() (allow, deny, unlock, events []string) {
	texts := func(l *list, all []string) []string {
		if l == nil {
			return nil
		}
		for _, e := range l.entries {
			all = append(all, e.pattern.text)
		}
		return all
	}
	unlock = texts(&k.unlock, nil)
	for _, exemption := range k.exemptions {
		unlock = append(unlock, string(exemption))
	}
	return texts(k.allow, []string{}), texts(&k.deny, nil), unlock, texts(k.events, []string{})
}

// Confined reports whether the key has an allow list.
func (k *Key) Confined() bool { return k.allow != nil }

// FiltersEvents reports whether there are events that the key does not receive.
func (k *Key) FiltersEvents() bool {
	return k.allow != nil || k.events != nil || k.Agent != "" || k.besidePeople
}

// Receives reports whether the named event may reach the key's connections. A bound
// key gets it only if it is about the key's agent, too.
func (k *Key) Receives(event []byte) bool {
	// Clients drop a connection that misses ticks, and plan around a shutdown.
	if !k.FiltersEvents() || string(event) == "tick" || string(event) == "shutdown" {
		return true
	}
	if k.Agent != "" && !k.isInAudience(targets.AudienceOf(event)) || k.besidePeople && !safeEvent.has(event) {
		return false
	}
	if k.events == nil {
		return k.Agent != "" || k.allow == nil
	}
	_, ok := k.events.origins.match(event)
	return ok
}

// isInAudience reports whether a bound key gets any event with that audience.
func (k *Key) isInAudience(audience targets.Audience) bool {
	switch audience {
	case targets.Always, targets.Own:
		return true
	case targets.Asked, targets.Told:
		return k.Personal()
	case targets.JobOwner:
		return k.Jobs > 0
	case targets.Never:
	}
	return false
}

// keyRefuses applies a key's binding and its own lists, and records a refusal in decision.
func (p *Policy) keyRefuses(k *Key, name []byte, called *method, decision *Decision) bool {
	if k.Agent != "" && string(name) != WhoAmI && p.bindingRefuses(k, called.bound, decision) {
		return true
	}
	if origin, ok := k.deny.origins.match(name); ok {
		decision.refuse(NotInKey, "method is denied for this key", origin)
		return true
	}
	if k.allow != nil {
		if _, ok := k.allow.origins.match(name); !ok {
			decision.refuse(NotInKey, "method is not in this key's allow list", k.origin)
			return true
		}
	}
	if called.guarded && !k.names(name) {
		decision.refuse(Credentials, "method can reveal gateway credentials or outlive the key; a key needs its exact name in unlock",
			"guarded methods")
		return true
	}
	return false
}

func (p *Policy) bindingRefuses(k *Key, row *targets.Method, decision *Decision) bool {
	const (
		outside = "method is not available to a key that is bound to an agent"
		private = "method is not available to a key with private sessions: it reaches what all people share"
		common  = "method is not available while this key's agent has people: it reaches their uploads or their spending"
		noJobs  = "method is not available to a key with no jobs"
		shared  = "method is available only to a key with private or per-user sessions"
		notes   = "This agent keeps another person's notes. The owner has to give you a new agent."
	)
	switch {
	case row == nil:
		decision.refuse(OutsideAgent, outside, k.origin)
	case k.meetsOthersNotes && (row.Runs || row.Common || row.Has(targets.Calls)):
		decision.refuse(OthersNotes, notes, k.origin)
	case row.Jobs && k.Jobs == 0:
		decision.refuse(OutsideAgent, noJobs, k.origin)
	case row.Questions && !k.Personal():
		decision.refuse(OutsideAgent, shared, k.origin)
	case row.Files && p.SolePerson(k.Agent) == k:
		return false
	case row.SharedOnly && k.Personal():
		decision.refuse(OutsidePerson, private, k.origin)
	case row.Common && p.HasPeople(k.Agent):
		decision.refuse(OutsidePerson, common, k.origin)
	default:
		return false
	}
	return true
}
