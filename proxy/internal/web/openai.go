package web

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"maps"
	"net/http"
	"strconv"
	"strings"

	"methodgate/authz"
	"methodgate/internal/confine"
	"methodgate/internal/rawjson"
	"methodgate/proxy/internal/authn"
	"methodgate/proxy/internal/httperror"
	"methodgate/proxy/internal/report"
	"methodgate/proxy/internal/usage"
)

const (
	agentHeader   = "X-Openclaw-Agent-Id"
	sessionHeader = "X-Openclaw-Session-Key"

	chatPath       = "/v1/chat/completions"
	responsesPath  = "/v1/responses"
	embeddingsPath = "/v1/embeddings"
	modelsPath     = "/v1/models"
)

// confineRequest makes a request on an OpenAI route reach the caller's agent, whatever
// it names, and only a session that the caller may run in.
func (s *Server) confineRequest(exchange *exchange, caller *authn.Caller) *httperror.Error {
	out := exchange.out
	maps.DeleteFunc(out.Header, func(name string, _ []string) bool { return strings.HasPrefix(name, "X-Openclaw-") })
	out.Header.Set(agentHeader, caller.Confinement.Agent) // which the gateway prefers to the model's name
	out.Header.Del("Accept-Encoding")                     // some answers are edited
	if out.Method != http.MethodPost {
		confineModels(exchange, caller.Confinement)
		return nil
	}
	body, failure := s.holdBody(exchange, caller)
	if failure != nil {
		return failure
	}
	// The gateway refuses a name such as gpt-4o.
	overrides := rawjson.Object{}.With("model", rawjson.String(caller.Confinement.Model()))
	wanted := usage.Request{Unreported: "embeddings"}
	if out.URL.Path != embeddingsPath {
		caller, failure = nameUser(exchange, caller, body)
		if failure != nil {
			return failure
		}
		placement, failure := s.place(exchange, caller, body)
		if failure != nil {
			return failure
		}
		wanted = usage.Request{SessionKey: placement.SessionKey}
		if placement.SessionHeader != "" {
			out.Header.Set(sessionHeader, placement.SessionHeader)
		} else {
			overrides = overrides.With("user", rawjson.String(placement.User))
		}
		if out.URL.Path == responsesPath {
			overrides = overrides.With("previous_response_id", rawjson.String(""))
			exchange.editAnswer = func(resp *http.Response) error { return tagResponseIDs(resp, placement.ResponseTag) }
		}
	}
	if failure := s.checkBudget(exchange, caller, wanted); failure != nil {
		return failure
	}
	out.ContentLength = body.override(overrides)
	out.TransferEncoding = nil
	out.Body = body
	return nil
}

// place chooses a completion's session, and asks the gateway about it if it may exist.
func (s *Server) place(exchange *exchange, caller *authn.Caller, body *heldBody) (confine.Placement, *httperror.Error) {
	completion := confine.Completion{
		Kind:          confine.ChatCompletion,
		SessionHeader: exchange.in.Header.Get(sessionHeader),
		User:          body.user.Text(),
	}
	if exchange.out.URL.Path == responsesPath {
		completion.Kind = confine.Response
		completion.PreviousResponse = body.previousResponse.Text()
	}
	placement, refusal := caller.Confinement.Place(completion)
	if refusal != nil {
		return placement, httperror.Forbidden(authz.OutsideAgent, refusal.Error())
	}
	if placement.Fresh {
		return placement, nil
	}
	err := caller.CheckSession(exchange.out.Context(), s.config.Gateway, placement.SessionKey)
	if widened, ok := errors.AsType[*confine.Widened](err); ok {
		return placement, httperror.Forbidden(report.WidenedSession, widened.Error())
	}
	if err != nil {
		s.config.Report.SessionUnchecked(err)
		return placement, httperror.Unavailable(report.GatewayDown, report.CannotCheckSession)
	}
	return placement, nil
}

// confineModels makes the list of models, and any one of them, the caller's agent alone.
func confineModels(exchange *exchange, confinement *confine.Confinement) {
	out := exchange.out
	if out.URL.Path != modelsPath {
		out.URL.Path = modelsPath + "/" + confinement.Model()
		out.URL.RawPath = modelsPath + "/openclaw%2F" + confinement.Agent
		return
	}
	out.Method = http.MethodGet // even the length of the whole list would tell of other agents
	exchange.editAnswer = func(resp *http.Response) error {
		if resp.StatusCode != http.StatusOK {
			return nil
		}
		defer resp.Body.Close()
		text, err := io.ReadAll(io.LimitReader(resp.Body, 1<<20))
		own := confinement.Models(text)
		if err != nil || own == nil {
			return errors.New("the gateway's list of models cannot be read")
		}
		resp.Body = io.NopCloser(bytes.NewReader(own))
		resp.ContentLength = int64(len(own))
		resp.Header.Set("Content-Length", strconv.Itoa(len(own)))
		resp.Header.Del("Etag")
		return nil
	}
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
