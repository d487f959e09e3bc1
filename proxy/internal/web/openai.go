package web

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"methodgate/internal/confine"
	"methodgate/internal/rawjson"
)

const (
	agentHeader   = "X-Openclaw-Agent-Id"
	sessionHeader = "X-Openclaw-Session-Key"
	modelsPath    = "/v1/models"
)

// Bind makes a request on an [OpenAI] route reach the agent, whatever it names.
func Bind(r *http.Request, agent *confine.Confinement) {
	session := r.Header.Get(sessionHeader)
	maps.DeleteFunc(r.Header, func(name string, _ []string) bool { return strings.HasPrefix(name, "X-Openclaw-") })
	r.Header.Set(agentHeader, agent.Agent) // which the gateway prefers to the model's name
	if agent.Accepts(session) {
		r.Header.Set(sessionHeader, session)
	}
	model := "openclaw/" + agent.Agent
	switch {
	case r.Method == http.MethodPost:
		r.Body = &modelSetter{Closer: r.Body, in: bufio.NewReaderSize(r.Body, 32<<10), model: model}
		r.ContentLength = -1
	case r.URL.Path != modelsPath:
		r.URL.Path = modelsPath + "/" + model
		r.URL.RawPath = modelsPath + "/openclaw%2F" + agent.Agent
	default:
		r.Method = http.MethodGet // even the length of the whole list would tell of other agents
		r.Header.Del("Accept-Encoding")
	}
}

// A modelSetter adds a last "model" to a JSON object as it streams past, since
// the gateway refuses a name such as gpt-4o. In JSON.parse the last one counts.
type modelSetter struct {
	io.Closer
	in    *bufio.Reader
	model string
	tail  io.Reader // once the end is in sight
}

func (m *modelSetter) Read(p []byte) (int, error) {
	const held = 256 // bytes, for the closing brace and white space after it
	if m.tail == nil {
		end, err := m.in.Peek(held + 1)
		if err == nil {
			return m.in.Read(p[:min(len(p), m.in.Buffered()-held)])
		}
		if !errors.Is(err, io.EOF) {
			return 0, err
		}
		if open, ok := bytes.CutSuffix(bytes.TrimRight(end, " \t\r\n"), []byte("}")); ok {
			end = slices.Concat(open, []byte(`,"model":"`+m.model+`"}`))
		}
		m.tail = bytes.NewReader(end)
	}
	return m.tail.Read(p)
}

// BindAnswer leaves only the agent in a list of models.
func BindAnswer(resp *http.Response, agent *confine.Confinement) error {
	if resp.Request.URL.Path != modelsPath || resp.StatusCode != http.StatusOK {
		return nil
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(io.LimitReader(resp.Body, 1<<20))
	list := rawjson.Value(text).Pick("object", "data")
	if err != nil || !list.Get("data").IsArray() {
		return errors.New("the gateway's list of models cannot be read")
	}
	own := slices.DeleteFunc(
		slices.Collect(list.Get("data").Items()),
		func(model rawjson.Value) bool { return model.Get("id").Text() != "openclaw/"+agent.Agent },
	)
	text = list.With("data", rawjson.Array(own)).Value()
	resp.Body = io.NopCloser(bytes.NewReader(text))
	resp.ContentLength = int64(len(text))
	resp.Header.Set("Content-Length", strconv.Itoa(len(text)))
	resp.Header.Del("Etag")
	return nil
}
