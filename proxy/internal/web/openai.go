package web

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"maps"
	"net/http"
	"strings"

	"methodgate/authz"
	"methodgate/internal/admit"
	"methodgate/internal/admit/routes"
	"methodgate/internal/confine"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
)

const (
	agentHeader   = "X-Openclaw-Agent-Id"
	modelHeader   = "X-Openclaw-Model"
	sessionHeader = "X-Openclaw-Session-Key"
)

// decodeOpenAI reads the user whom a bound key's request names, and its body.
func (s *Server) decodeOpenAI(exchange *exchange) *refusal.Refusal {
	// A user who is named in a header has the body in their own share of memory.
	if refused := s.nameUser(exchange, &heldBody{}, false); refused != nil || exchange.in.Method != http.MethodPost {
		return refused
	}
	body, refused := s.holdBody(exchange, exchange.request.Caller)
	if refused != nil {
		return refused
	}
	isCompletion := exchange.route.Share == routes.Completion
	if isCompletion {
		exchange.request.HTTP.Completion = completionOf(exchange, body)
		exchange.request.HTTP.Body = body.text
	} else {
		exchange.request.HTTP.Model = body.model.Text()
	}
	return s.nameUser(exchange, body, isCompletion)
}

// rewriteOpenAI makes a bound key's request reach its own agent, whatever it names, and the session that the gate has chosen.
func rewriteOpenAI(exchange *exchange, plan *admit.Plan) {
	out := exchange.out
	confinement := exchange.request.Caller.Confinement
	maps.DeleteFunc(out.Header, func(name string, _ []string) bool { return strings.HasPrefix(name, "X-Openclaw-") })
	out.Header.Set(agentHeader, confinement.Agent) // which the gateway prefers to the model's name
	out.Header.Del("Accept-Encoding")              // some answers are edited
	if exchange.route.Share == routes.Models {
		rewriteModels(exchange, confinement)
		return
	}
	if plan.Model != "" {
		out.Header.Set(modelHeader, plan.Model)
	}
	// The gateway refuses a name such as gpt-4o.
	overrides := rawjson.Object{}.With("model", rawjson.String(confinement.Model()))
	if exchange.route.Share == routes.Completion {
		overrides = nameSession(exchange, plan.Session, overrides)
	}
	out.ContentLength = exchange.held.override(overrides)
	out.TransferEncoding = nil
	out.Body = exchange.held
}

func completionOf(exchange *exchange, body *heldBody) *confine.Completion {
	completion := &confine.Completion{
		Kind:          confine.ChatCompletion,
		SessionHeader: exchange.in.Header.Get(sessionHeader),
		User:          body.user.Text(),
		Model:         body.model.Text(),
	}
	if exchange.out.URL.Path == routes.ResponsesPath {
		completion.Kind = confine.Response
		completion.PreviousResponse = body.previousResponse.Text()
	}
	return completion
}

// nameSession tells the gateway a completion's session, in a header or in more overrides of the body.
func nameSession(exchange *exchange, session confine.Session, overrides rawjson.Object) rawjson.Object {
	if session.SessionHeader != "" {
		exchange.out.Header.Set(sessionHeader, session.SessionHeader)
	} else {
		overrides = overrides.With("user", rawjson.String(session.User))
	}
	if exchange.out.URL.Path == routes.ResponsesPath {
		overrides = overrides.With("previous_response_id", rawjson.String(""))
		exchange.editAnswer = func(resp *http.Response) error { return tagResponseIDs(resp, session.ResponseTag) }
	}
	return overrides
}

// describeModels returns the list of a caller's own models, or the one that was asked for.
func describeModels(models authz.Models, asked string) rawjson.Value {
	var listed []rawjson.Value
	for _, name := range models {
		provider, _, _ := strings.Cut(name, "/")
		model := rawjson.Object{}.With("id", rawjson.String(name)).With("object", rawjson.String("model"))
		model = model.With("created", rawjson.Int(0)).With("owned_by", rawjson.String(provider))
		if name == asked {
			return model.Value()
		}
		listed = append(listed, model.Value())
	}
	return rawjson.Object{}.With("object", rawjson.String("list")).With("data", rawjson.Array(listed)).Value()
}

// rewriteModels makes the list of models, and any one of them, the caller's agent alone.
func rewriteModels(exchange *exchange, confinement *confine.Confinement) {
	out := exchange.out
	if out.URL.Path != routes.ModelsPath {
		out.URL.Path = routes.ModelsPath + "/" + confinement.Model()
		out.URL.RawPath = routes.ModelsPath + "/openclaw%2F" + confinement.Agent
		return
	}
	out.Method = http.MethodGet // even the length of the whole list would tell of other agents
	editJSON(exchange, confinement.OwnListing)
}

// tagResponseIDs puts a tag into each response's id, as the answer streams past.
func tagResponseIDs(resp *http.Response, tag string) error {
	resp.Body = &idTagger{Closer: resp.Body, in: bufio.NewReader(resp.Body), tagged: []byte(idStart + tag)}
	resp.ContentLength = -1
	resp.Header.Del("Content-Length")
	return nil
}

// idStart cannot be part of a text, where its quotes would be escaped.
const idStart = `"id":"resp_`

// An idTagger reads a line at a time. An id stands near the start of its line, so a
// long line's later parts need no care.
type idTagger struct {
	io.Closer
	in      *bufio.Reader
	tagged  []byte
	pending []byte
	err     error
}

func (t *idTagger) Read(p []byte) (int, error) {
	if len(t.pending) == 0 && t.err == nil {
		line, err := t.in.ReadSlice('\n')
		t.pending = bytes.ReplaceAll(line, []byte(idStart), t.tagged)
		if !errors.Is(err, bufio.ErrBufferFull) {
			t.err = err
		}
	}
	if len(t.pending) == 0 {
		return 0, t.err
	}
	n := copy(p, t.pending)
	t.pending = t.pending[n:]
	return n, nil
}
