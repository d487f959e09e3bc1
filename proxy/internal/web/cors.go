package web

import (
	"net/http"

	"github.com/rs/cors"
)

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
	if !s.config.Routes.IsOpenAI(verb, r.URL.EscapedPath()) {
		return false
	}
	s.cors.HandlerFunc(w, r)
	return preflight
}
