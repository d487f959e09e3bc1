package routes

import (
	"mime"
	"net/http"
	"strings"
)

// A browser keeps its token for our origin, and any script that runs there can take it. The gateway
// serves uploads and an agent's files from that origin, under a policy that lets an SVG load an uploaded
// script. So those answers get a second policy, which gives them an origin of their own.

// A Content says who has made what a route serves. The head of routes.tsv explains each.
type Content string

// The kinds of content.
const (
	OwnContent  Content = "" // the gateway's
	FileContent Content = "file"
	AppContent  Content = "app"
)

// contentAt returns what a plain path serves under a base path that the sidecar does not know.
func (t *Table) contentAt(path string) Content {
	path = canonical(path)
	for _, route := range t.rows {
		if route.suffix != nil && route.suffix.MatchString(path) {
			return route.Content
		}
	}
	return OwnContent
}

// Sandbox changes an answer's header so that nothing in it can run on our origin.
func (c Content) Sandbox(header http.Header) {
	const policy = "Content-Security-Policy" // a browser enforces each that it is given
	mediaType, _, _ := mime.ParseMediaType(header.Get("Content-Type"))
	isXML := strings.HasSuffix(mediaType, "xml") // as SVG is, on whichever route a plugin serves it
	switch {
	case c == AppContent:
		header.Add(policy, "sandbox allow-scripts allow-forms allow-modals allow-popups allow-downloads")
	case c == FileContent && isInert(mediaType): // which a sandbox would keep from playing or showing
		header.Set("X-Content-Type-Options", "nosniff")
	case c == FileContent:
		header.Add(policy, "sandbox allow-downloads")
		header.Set("X-Content-Type-Options", "nosniff")
		if strings.Contains(mediaType, "script") {
			header.Set("Content-Type", "text/plain; charset=utf-8")
		}
	case isXML:
		header.Add(policy, "sandbox allow-downloads")
	}
}

// isInert reports whether a browser runs no script of a file of that type on the origin that served it.
func isInert(mediaType string) bool {
	kind, subtype, _ := strings.Cut(mediaType, "/")
	isMedia := kind == "image" || kind == "audio" || kind == "video"
	return isMedia && !strings.HasSuffix(subtype, "xml") || mediaType == "application/pdf"
}
