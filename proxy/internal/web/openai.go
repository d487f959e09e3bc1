package web

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"io"
	"maps"
	"net/http"
	"strings"

	"methodgate/authz"
	"methodgate/internal/admit"
	"methodgate/internal/authn"
	"methodgate/internal/confine"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
)

const (
	agentHeader   = "X-Openclaw-Agent-Id"
	modelHeader   = "X-Openclaw-Model"
	sessionHeader = "X-Openclaw-Session-Key"

	chatPath       = "/v1/chat/completions"
	responsesPath  = "/v1/responses"
	embeddingsPath = "/v1/embeddings"
	modelsPath     = "/v1/models"
)

// confineRequest makes a request on an OpenAI route reach the caller's agent, whatever
// it names, and only a session that the caller may run in.
func (s *Server) confineRequest(exchange *exchange, caller *authn.Caller) *refusal.Refusal {
	out := exchange.out
	maps.DeleteFunc(out.Header, func(name string, _ []string) bool { return strings.HasPrefix(name, "X-Openclaw-") })
	out.Header.Set(agentHeader, caller.Confinement.Agent)           // which the gateway prefers to the model's name
	out.Header.Del("Accept-Encoding")                               // some answers are edited
	caller, refused := s.nameAnyUser(exchange, caller, &heldBody{}) // so that the body is in the user's own share of memory
	if refused != nil {
		return refused
	}
	if out.Method != http.MethodPost {
		return cmp.Or(s.config.Gate.Count(caller), confineModels(exchange, caller.Confinement))
	}
	body, refused := s.holdBody(exchange, caller)
	if refused != nil {
		return refused
	}
	call := &admit.Call{Embeddings: true}
	name := s.nameAnyUser
	if out.URL.Path != embeddingsPath {
		call = &admit.Call{Completion: completionOf(exchange, body), Body: body.text}
		name = s.nameUser
	}
	caller, refused = name(exchange, caller, body)
	if refused != nil {
		return refused
	}
	pass, refused := s.config.Gate.Admit(caller, call)
	if refused != nil {
		return refused
	}
	if refused := s.config.Gate.Clear(out.Context(), pass, exchange.tenant.caller.Load); refused != nil {
		return refused
	}
	if pass.Model != "" {
		out.Header.Set(modelHeader, pass.Model)
	}
	exchange.run = pass.Run
	if pass.Noted != nil {
		exchange.event.Refuse(report.WouldDeny, pass.Noted)
	}
	// The gateway refuses a name such as gpt-4o.
	overrides := rawjson.Object{}.With("model", rawjson.String(caller.Confinement.Model()))
	if call.Completion != nil {
		overrides = nameSession(exchange, pass.Placement, overrides)
	}
	out.ContentLength = body.override(overrides)
	out.TransferEncoding = nil
	out.Body = body
	return nil
}

func completionOf(exchange *exchange, body *heldBody) *confine.Completion {
	completion := &confine.Completion{
		Kind:          confine.ChatCompletion,
		SessionHeader: exchange.in.Header.Get(sessionHeader),
		User:          body.user.Text(),
		Model:         body.model.Text(),
	}
	if exchange.out.URL.Path == responsesPath {
		completion.Kind = confine.Response
		completion.PreviousResponse = body.previousResponse.Text()
	}
	return completion
}

// nameSession tells the gateway a completion's session, in a header or in more overrides of the body.
func nameSession(exchange *exchange, placement confine.Placement, overrides rawjson.Object) rawjson.Object {
	if placement.SessionHeader != "" {
		exchange.out.Header.Set(sessionHeader, placement.SessionHeader)
	} else {
		overrides = overrides.With("user", rawjson.String(placement.User))
	}
	if exchange.out.URL.Path == responsesPath {
		overrides = overrides.With("previous_response_id", rawjson.String(""))
		exchange.editAnswer = func(resp *http.Response) error { return tagResponseIDs(resp, placement.ResponseTag) }
	}
	return overrides
}

// answerModels answers a caller who has a list of models, about that or one of them.
func answerModels(exchange *exchange, models authz.Models) *refusal.Refusal {
	asked, one := strings.CutPrefix(exchange.out.URL.Path, modelsPath+"/")
	var listed []rawjson.Value
	for _, name := range models {
		provider, _, _ := strings.Cut(name, "/")
		model := rawjson.Object{}.With("id", rawjson.String(name)).With("object", rawjson.String("model"))
		model = model.With("created", rawjson.Int(0)).With("owned_by", rawjson.String(provider))
		listed = append(listed, model.Value())
		if one && name == asked {
			exchange.local = model.Value()
			return nil
		}
	}
	if one {
		return refusal.New(refusal.NotFound, report.OutsideModels, "this key has no such model; GET /v1/models lists those that it has")
	}
	exchange.local = rawjson.Object{}.With("object", rawjson.String("list")).With("data", rawjson.Array(listed)).Value()
	return nil
}

// confineModels makes the list of models, and any one of them, the caller's own, or else their agent alone.
func confineModels(exchange *exchange, confinement *confine.Confinement) *refusal.Refusal {
	if confinement.Models != nil {
		return answerModels(exchange, confinement.Models)
	}
	out := exchange.out
	if out.URL.Path != modelsPath {
		out.URL.Path = modelsPath + "/" + confinement.Model()
		out.URL.RawPath = modelsPath + "/openclaw%2F" + confinement.Agent
		return nil
	}
	out.Method = http.MethodGet // even the length of the whole list would tell of other agents
	editJSON(exchange, confinement.OwnListing)
	return nil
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
