package web

import (
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"testing"

	"methodgate/internal/admit/routes"
	"methodgate/internal/authn"
	"methodgate/internal/headers"
)

// BenchmarkWorstShapes has what a stranger can put in a request's head, at two sizes.
func BenchmarkWorstShapes(b *testing.B) {
	g, _ := routes.NewTable("", nil)
	auth := authn.Proxies{}
	table, _ := headers.New(nil)
	for name, shape := range map[string]struct{ target, header, unit string }{
		"ordinary": {"/assets/", "", "a"}, "segments": {"/", "", "a/"}, "escapes": {"/", "", "%2541"}, "query": {"/?", "", "token=a&"},
		"hops": {"/", "X-Forwarded-For", "::1,"}, "forwarded": {"/", "Forwarded", "by=a;"}, "connection": {"/", "Connection", "a,"}, "cookies": {"/", "Cookie", "a=b;"},
	} {
		for _, size := range []int{1600, 16000} {
			b.Run(name+"/"+strconv.Itoa(size), func(b *testing.B) {
				target, long := shape.target, strings.Repeat(shape.unit, size/len(shape.unit))
				if shape.header == "" {
					target, long = target+long, ""
				}
				for b.SetBytes(int64(size)); b.Loop(); {
					u, _ := url.ParseRequestURI(target)
					r := &http.Request{
						Method:     http.MethodGet,
						URL:        u,
						RemoteAddr: "127.0.0.1:1",
						Header:     http.Header{shape.header: {long}},
					}
					from, _ := auth.Locate(r)
					secretsOf(r)
					r.Header = table.ForGateway(r, from, headers.Options{})
					strip(r, table, g.Classify(r).Ticket)
				}
			})
		}
	}
}
