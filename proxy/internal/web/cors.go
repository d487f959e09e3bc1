package web

import (
	"errors"
	"net/http"
	"net/url"
	"strings"

	"github.com/rs/cors"
)

// ParseOrigin returns an origin as a browser sends it.
func ParseOrigin(text string) (string, error) {
	text = strings.ToLower(strings.TrimSuffix(text, "/"))
	origin, err := url.Parse(text)
	if err != nil || origin.Hostname() == "" || text != origin.Scheme+"://"+origin.Host || strings.Contains(text, "*") {
		return "", errors.New("use whole origins, each a scheme and a host with no path and no *")
	}
	defaultPort := map[string]string{"http": ":80", "https": ":443"}[origin.Scheme]
	return strings.TrimSuffix(text, defaultPort), nil
}

func newCORS(origins []string) *cors.Cors {
	if len(origins) == 0 {
		return nil // to the library, that would mean all
	}
	return cors.New(cors.Options{
		AllowedOrigins: origins,
		AllowedMethods: []string{http.MethodGet, http.MethodPost},
		AllowedHeaders: []string{"*"}, // client libraries add their own, and headers.tsv says which go on
		ExposedHeaders: []string{"Retry-After", "X-Should-Retry"},
		MaxAge:         600,
	})
}

// shareWithOrigin lets a listed origin's page read the answer on an OpenAI route, whatever
// that will be. It reports whether it has answered, as it does to a preflight.
func (s *Server) shareWithOrigin(w http.ResponseWriter, r *http.Request) (answered bool) {
	if s.cors == nil {
		return false
	}
	verb := r.Method
	asked := r.Header.Get("Access-Control-Request-Method")
	preflight := verb == http.MethodOptions && asked != ""
	if preflight {
		verb = asked
	}
	path := r.URL.EscapedPath()
	if !plain(path) || s.config.Routes.match(verb, path).class != openAI {
		return false
	}
	s.cors.HandlerFunc(w, r)
	return preflight
}
