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
	tag := ""
	if exchange.out.URL.Path == routes.ResponsesPath {
		overrides = overrides.With("previous_response_id", rawjson.String(""))
		tag = session.ResponseTag
	}
	exchange.editAnswer = func(resp *http.Response) error { return editCompletion(resp, exchange.run, tag) }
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

// editCompletion says why the sidecar has stopped a run, which the gateway reports as a fault of its own.
// If tag is set, it puts that into each response's id, as the answer streams past.
func editCompletion(resp *http.Response, run admit.Run, tag string) error {
	if resp.StatusCode == http.StatusInternalServerError && run.Stopped() != nil {
		return run.Stopped()
	}
	isStream := strings.HasPrefix(resp.Header.Get("Content-Type"), "text/event-stream")
	if tag == "" && (!isStream || !run.Holds()) {
		return nil
	}

	edit := func(line []byte) []byte {
		if bytes.Contains(line, []byte(abortedMessage)) && run.Stopped() != nil {
			line = bytes.ReplaceAll(line, []byte(abortedMessage), append([]byte(`"message":`), rawjson.String(run.Stopped().Message)...))
		}
		return bytes.ReplaceAll(line, []byte(idStart), []byte(idStart+tag))
	}
	resp.Body = &lineEditor{Closer: resp.Body, in: bufio.NewReader(resp.Body), edit: edit}
	resp.ContentLength = -1
	resp.Header.Del("Content-Length")
	return nil
}

// Neither of these can be part of a text, where its quotes would be escaped.
const (
	idStart        = `"id":"resp_`
	abortedMessage = `"message":"agent run aborted"`
)

// A lineEditor reads a line at a time. What is edited stands near the start of its line, so a
// long line's later parts need no care.
type lineEditor struct {
	io.Closer
	in      *bufio.Reader
	edit    func(line []byte) []byte // which returns a copy
	pending []byte
	err     error
}

func (e *lineEditor) Read(p []byte) (int, error) {
	if len(e.pending) == 0 && e.err == nil {
		line, err := e.in.ReadSlice('\n')
		e.pending = e.edit(line)
		if !errors.Is(err, bufio.ErrBufferFull) {
			e.err = err
		}
	}
	if len(e.pending) == 0 {
		return 0, e.err
	}
	n := copy(p, e.pending)
	e.pending = e.pending[n:]
	return n, nil
}
