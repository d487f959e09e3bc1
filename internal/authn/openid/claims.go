package openid

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"methodgate/internal/rawjson"
)

// An Identity is what the provider says of a person.
type Identity struct {
	Issuer  string   `json:"iss"`
	Subject string   `json:"sub"`
	Email   string   `json:"email,omitempty"` // empty unless the provider vouches for it
	Name    string   `json:"name,omitempty"`
	Groups  []string `json:"groups,omitempty"`

	MoreGroups bool `json:"more_groups,omitempty"` // they may be in groups that are not listed
	HasInfo    bool `json:"has_info,omitempty"`    // userinfo has said more of them than their subject
}

// A statement is an identity as an ID token or userinfo has it, with what that leaves out.
type statement struct {
	Identity
	hasGroups bool   // the claim is there, though it may be empty
	address   string // vouched for or not
	disowned  bool   // it says that the address is not verified
}

// isComplete reports whether userinfo could add nothing that a rule goes by.
func (s statement) isComplete() bool { return s.hasGroups && s.Email != "" }

func (s statement) isEmpty() bool { return !s.hasGroups && s.address == "" && s.Name == "" }

// add fills in what an ID token lacks from userinfo. An address needs its own source's word for it.
func (s *statement) add(info statement) {
	s.Name = cmp.Or(s.Name, info.Name)
	s.Email = cmp.Or(s.Email, info.Email)
	s.address = cmp.Or(s.address, info.address)
	s.disowned = s.disowned || info.disowned
	s.HasInfo = !info.isEmpty()
	if !s.hasGroups && info.hasGroups {
		s.Groups = info.Groups
		s.MoreGroups = info.MoreGroups
		s.hasGroups = true
	}
}

// carryOver fills in what userinfo lacks from an earlier ID token, and reports whether anything rests on that.
func (s *statement) carryOver(before Identity) (carried bool) {
	if !s.hasGroups {
		s.Groups = before.Groups
		s.MoreGroups = before.MoreGroups
		carried = true
	}
	if s.Email == "" && before.Email != "" && !s.disowned && cmp.Or(s.address, before.Email) == before.Email {
		s.Email = before.Email
		carried = true
	}
	return carried
}

// groupsIn takes the claim's name as it is, or else as a path with dots.
func (p *Provider) groupsIn(claims rawjson.Object) rawjson.Value {
	if whole := claims.Get(p.config.GroupsClaim); whole != nil {
		return whole
	}
	value := claims.Value()
	for name := range strings.SplitSeq(p.config.GroupsClaim, ".") {
		value = value.Get(name)
	}
	return value
}

func (p *Provider) read(found *discovery, subject string, claims rawjson.Object) (statement, error) {
	groupsClaim := p.groupsIn(claims)
	groups, err := readGroups(groupsClaim)
	if err != nil {
		return statement{}, fmt.Errorf("%w: the claim %q %w", ErrRefused, p.config.GroupsClaim, err)
	}
	said := statement{Identity: Identity{Issuer: p.config.Issuer, Subject: subject, Groups: groups}, hasGroups: groupsClaim != nil}
	// Entra sends one of these in place of too many groups.
	said.MoreGroups = claims.Get("_claim_names").Get(p.config.GroupsClaim) != nil || claims.Get("hasgroups") != nil
	if name := claims.Get("name").Text(); fits(name) {
		said.Name = name
	}
	if email := claims.Get("email").Text(); fits(email) && strings.Contains(email, "@") {
		said.address = strings.Map(lowerASCII, email)
	}

	// Entra has no email_verified, and says with xms_edov that the address's domain is the holder's own.
	isTrue := func(claim string) bool { return claims.Get(claim).IsTrue() || claims.Get(claim).Text() == "true" }
	vouched := isTrue("email_verified") || isTrue("xms_edov")
	// Anyone can keep a Google account under an address that was once theirs. Only hd says that the domain has made it.
	if found.isGoogle() && claims.Get("hd").Text() == "" && !strings.HasSuffix(said.address, "@gmail.com") {
		vouched = false
	}
	if vouched {
		said.Email = said.address
	}
	said.disowned = !vouched && claims.Get("email_verified") != nil
	return said, nil
}

func fits(text string) bool {
	const longest = 254
	return len(text) <= longest && utf8.ValidString(text)
}

// readGroups takes one group or a list, by name or by number. It leaves none out, since a rule
// may block or limit the members of just that one.
func readGroups(claim rawjson.Value) (groups []string, err error) {
	const most, longest = 1000, 1024
	written := []rawjson.Value{claim}
	if claim.IsArray() {
		written = slices.Collect(claim.Items())
	}
	if len(written) > most {
		return nil, fmt.Errorf("has over %d groups: have the provider send only those that the policy names", most)
	}
	for _, group := range written {
		switch {
		case group == nil, group.IsNull():
		case len(group) > longest:
			return nil, fmt.Errorf("has a group of over %d bytes", longest)
		case group.IsString():
			groups = append(groups, group.Text())
		case group.Int() != 0:
			groups = append(groups, string(group))
		default:
			return nil, errors.New("is no list of names: METHODGATE_OIDC_GROUPS_CLAIM must name one")
		}
	}
	return groups, nil
}

// lowerASCII leaves other letters alone, since Unicode would make the Kelvin sign a k.
func lowerASCII(r rune) rune {
	if r < utf8.RuneSelf {
		return unicode.ToLower(r)
	}
	return r
}
