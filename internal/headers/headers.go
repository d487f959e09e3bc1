// Package headers says which request headers reach the gateway, by the classes in
// headers.tsv. An upgrade and a plain request go by the same rules.
package headers

import (
	"cmp"
	_ "embed" // for the table
	"errors"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/tsv"
	"methodgate/internal/upstream"
)

// Scopes is the header that narrows what the gateway grants.
const Scopes = "X-Openclaw-Scopes"

type class string

const (
	ordinary   class = "ordinary"
	credential class = "credential"
	opened     class = "opened"
	identity   class = "identity"
	hop        class = "hop"
	unlisted   class = ""
)

//go:embed headers.tsv
var tableText string

// A Table is headers.tsv with one owner's additions. It never changes.
type Table struct {
	classes map[string]class // by canonical name, or by a prefix that ends in "-*"
}

// New returns the table, with more names that pass on opened routes.
func New(more []string) (*Table, error) {
	table := &Table{classes: map[string]class{}}
	for row := range tsv.Rows(tableText) {
		table.classes[row[0]] = class(row[1])
	}
	for _, name := range more {
		if err := table.open(name); err != nil {
			return nil, err
		}
	}
	return table, nil
}

func (t *Table) class(name string) class {
	const longestPrefix = 32
	found := t.classes[name]
	for i := 0; found == unlisted && i < min(len(name), longestPrefix); i++ {
		if name[i] == '-' {
			found = t.classes[name[:i+1]+"*"]
		}
	}
	return found
}

var nameSyntax = regexp.MustCompile(`^[A-Za-z0-9][\w-]*$`)

func (t *Table) open(name string) error {
	name = http.CanonicalHeaderKey(name)
	class := t.class(name)
	switch {
	case !nameSyntax.MatchString(name):
		return errors.New("use header names, such as X-Acme-Signature")
	case class == identity, class == hop, class == unlisted && authn.IsForwarding(name):
		return errors.New(name + " says who a client is, or concerns one hop, so it cannot pass from any peer")
	case class == unlisted:
		t.classes[name] = opened
	}
	return nil
}

// IsCredential reports whether a header, given in canonical form, carries a credential.
func (t *Table) IsCredential(name string) bool { return t.class(name) == credential }

// Options say how much of a request's header passes.
type Options struct {
	Opened   bool         // it is on an opened route, or one of the API's
	Identity bool         // a trusted proxy may say who its client is; with keys, that would be a way in without one
	Ceiling  authz.Scopes // the most that the gateway may grant
}

// ForGateway builds the header that the gateway sees.
func (t *Table) ForGateway(r *http.Request, from authn.Source, options Options) http.Header {
	header := make(http.Header, len(r.Header)+3)
	nominated := nominatedIn(r.Header)
	for name, values := range r.Header {
		// Naming a header in Connection would be a way to be rid of one such as Origin,
		// so that counts only for names that would not pass anyway.
		class := t.class(name)
		listed := class == ordinary || class == credential || class == opened && options.Opened
		vouched := class != hop && from.Trusted && options.Identity && !nominated[name]
		if listed || vouched {
			header[name] = slices.Clone(values)
		}
	}
	delete(header, "Forwarded")
	delete(header, "X-Real-Ip")
	if !from.Local() {
		maps.Copy(header, forwarding(r, from))
	}
	if options.Ceiling&authz.Admin == 0 {
		// The gateway compares exact names, so the implied scopes are spelt out.
		allowed := options.Ceiling.Implied()
		if _, ok := r.Header[Scopes]; ok {
			allowed &= authz.KnownScopes(Tokens(r.Header, Scopes))
		}
		header.Set(Scopes, allowed.String())
	}
	return header
}

func forwarding(r *http.Request, from authn.Source) http.Header {
	addr := from.Addr.String()
	proto := "http"
	if from.Addr.IsLoopback() { // which an old gateway would take for local
		addr = upstream.Nobody
	}
	if r.TLS != nil {
		proto = "https"
	}
	if from.Trusted {
		proto = cmp.Or(r.Header.Get("X-Forwarded-Proto"), proto)
	}
	// One address only: gateways differ on which end of a list they read.
	return http.Header{"X-Forwarded-For": {addr}, "X-Forwarded-Proto": {proto}, "X-Forwarded-Host": {PublicHost(r, from)}}
}

// PublicHost returns the host name that the client used.
func PublicHost(r *http.Request, from authn.Source) string {
	if !from.Trusted {
		return r.Host
	}
	return cmp.Or(r.Header.Get("X-Forwarded-Host"), r.Host)
}

// ForKey returns what a key's upgrade keeps when the sidecar dials for it.
func ForKey(r *http.Request) http.Header {
	h := http.Header{}
	for _, name := range []string{"Origin", "User-Agent", Scopes} {
		if values, ok := r.Header[name]; ok {
			h[name] = values
		}
	}
	return h
}

// EndToEnd removes from an answer's header what concerns only one hop.
func (t *Table) EndToEnd(h http.Header) http.Header {
	nominated := nominatedIn(h)
	maps.DeleteFunc(h, func(name string, _ []string) bool { return nominated[name] || t.class(name) == hop })
	return h
}

func nominatedIn(h http.Header) map[string]bool {
	names := map[string]bool{}
	for _, name := range Tokens(h, "Connection") {
		names[http.CanonicalHeaderKey(name)] = true
	}
	return names
}

// Tokens splits every line of a comma-separated header.
func Tokens(h http.Header, name string) []string {
	var list []string
	for _, line := range h.Values(name) {
		for token := range strings.SplitSeq(line, ",") {
			token = strings.TrimSpace(token)
			if token != "" {
				list = append(list, token)
			}
		}
	}
	return list
}

// ParseName checks the name of a header that is to pass on opened routes.
func ParseName(name string) (string, error) {
	_, err := New([]string{name})
	return name, err
}
