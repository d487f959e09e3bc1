package httpgate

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
	"methodgate/internal/tsv"
	"methodgate/internal/upstream"
	"methodgate/proxy/internal/authn"
)

// ScopesHeader narrows what the gateway grants.
const ScopesHeader = "X-Openclaw-Scopes"

type headerClass string

const (
	ordinary   headerClass = "ordinary"
	credential headerClass = "credential"
	opened     headerClass = "opened"
	identity   headerClass = "identity"
	hop        headerClass = "hop"
)

//go:embed headers.tsv
var headerText string

// A headerTable has canonical names, and prefixes that end in "-*".
type headerTable map[string]headerClass

func readHeaders() headerTable {
	t := headerTable{}
	for row := range tsv.Rows(headerText) {
		t[row[0]] = headerClass(row[1])
	}
	return t
}

func (t headerTable) class(name string) headerClass {
	class := t[name]
	const longestPrefix = 32
	for i := 0; class == "" && i < min(len(name), longestPrefix); i++ {
		if name[i] == '-' {
			class = t[name[:i+1]+"*"]
		}
	}
	return class
}

var headerSyntax = regexp.MustCompile(`^[A-Za-z0-9][\w-]*$`)

func (t headerTable) open(name string) error {
	name = http.CanonicalHeaderKey(name)
	switch class := t.class(name); {
	case !headerSyntax.MatchString(name):
		return errors.New("use header names, such as X-Acme-Signature")
	case class == identity || class == hop || class == "" && authn.IsForwarding(name):
		return errors.New(name + " says who a client is, or concerns one hop, so it cannot pass from any peer")
	case class == "":
		t[name] = opened
	}
	return nil
}

// CheckHeader says whether the owner may name a header for opened routes.
func CheckHeader(name string) error { return readHeaders().open(name) }

// Header builds the header that the gateway sees. wide adds what passes on an
// opened route, and ceiling is the most that the gateway may grant.
func (g *Gate) Header(r *http.Request, from authn.Source, wide bool, ceiling authz.Scopes) http.Header {
	h, nominated := make(http.Header, len(r.Header)+3), nominatedIn(r.Header)
	for name, values := range r.Header {
		// Naming a header in Connection would be a way to be rid of one such as Origin,
		// so that counts only for names that the table does not have.
		class := g.headers.class(name)
		pass := class == ordinary || class == credential || class == opened && wide
		// A proxy may say who its client is, but with keys that would be a way in without one.
		if pass || class != hop && from.Trusted && !g.keys && !nominated[name] {
			h[name] = slices.Clone(values)
		}
	}
	for _, name := range []string{"Forwarded", "X-Real-Ip"} {
		delete(h, name)
	}
	if !from.Local() {
		maps.Copy(h, forwarding(r, from))
	}
	if ceiling&authz.Admin == 0 {
		// The gateway compares exact names, so the implied scopes are spelt out.
		allowed := ceiling.Implied()
		if _, ok := r.Header[ScopesHeader]; ok {
			allowed &= authz.KnownScopes(Tokens(r.Header, ScopesHeader))
		}
		h.Set(ScopesHeader, allowed.String())
	}
	return h
}

func forwarding(r *http.Request, from authn.Source) http.Header {
	addr, proto := from.Addr.String(), "http"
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

// OwnHeader returns what a key's upgrade keeps when the sidecar dials for it.
func OwnHeader(r *http.Request) http.Header {
	h := http.Header{}
	for _, name := range []string{"Origin", "User-Agent", ScopesHeader} {
		if values, ok := r.Header[name]; ok {
			h[name] = values
		}
	}
	return h
}

// EndToEnd removes from an answer's header what concerns only one hop.
func (g *Gate) EndToEnd(h http.Header) http.Header {
	nominated := nominatedIn(h)
	maps.DeleteFunc(h, func(name string, _ []string) bool { return nominated[name] || g.headers.class(name) == hop })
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
			if token = strings.TrimSpace(token); token != "" {
				list = append(list, token)
			}
		}
	}
	return list
}
