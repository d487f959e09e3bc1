package proxy

import (
	"methodgate/internal/headers"
	"methodgate/proxy/internal/web"
)

// A Route is an HTTP verb and a path, or a path's prefix.
type Route struct{ route web.Route }

// ParseRoute reads a route such as "POST /hooks/*". GET covers HEAD too.
func ParseRoute(text string) (Route, error) {
	route, err := web.ParseRoute(text)
	return Route{route: route}, err
}

// String returns the route as [ParseRoute] reads it.
func (r Route) String() string { return r.route.String() }

// ParseBasePath checks a value for [Config.BasePath], and returns it in its usual form.
func ParseBasePath(text string) (string, error) { return web.ParseBasePath(text) }

// ParseHeaderName checks a name for [Config.HTTPHeaders].
func ParseHeaderName(name string) (string, error) {
	_, err := headers.New([]string{name})
	return name, err
}

func openedRoutes(routes []Route) []web.Route {
	var opened []web.Route
	for _, route := range routes {
		opened = append(opened, route.route)
	}
	return opened
}

// ParseOrigin checks a value for [Config.CORSOrigins], and returns it as a browser sends it.
func ParseOrigin(text string) (string, error) { return web.ParseOrigin(text) }
