package proxy

import "methodgate/proxy/internal/httpgate"

// A Route is an HTTP verb and a path, or a path's prefix.
type Route struct{ route httpgate.Route }

// ParseRoute reads a route such as "POST /hooks/*". GET covers HEAD too.
func ParseRoute(text string) (Route, error) {
	route, err := httpgate.ParseRoute(text)
	return Route{route}, err
}

// String returns the route as [ParseRoute] reads it.
func (r Route) String() string { return r.route.String() }

// ParseBasePath checks a value for [Config.BasePath], and returns it in its usual form.
func ParseBasePath(text string) (string, error) { return httpgate.ParseBasePath(text) }

// ParseHeaderName checks a name for [Config.HTTPHeaders].
func ParseHeaderName(name string) (string, error) { return name, httpgate.CheckHeader(name) }
