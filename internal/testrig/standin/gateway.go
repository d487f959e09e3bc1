// Package standin has a small gateway and a client, for the demo and for tests.
// It shares no code with the sidecar, not even the WebSocket library.
package standin

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/coder/websocket"
)

const maxMessage = 32 << 20

// A Frame is any message of the gateway protocol.
type Frame struct {
	Type    string          `json:"type"`
	ID      string          `json:"id,omitempty"`
	Method  string          `json:"method,omitempty"`
	Params  json.RawMessage `json:"params,omitempty"`
	OK      bool            `json:"ok,omitempty"`
	Event   string          `json:"event,omitempty"`
	Seq     int             `json:"seq,omitempty"`
	Payload json.RawMessage `json:"payload,omitempty"`
	Error   struct {
		Code, Message string
		RetryAfterMs  int
		Details       struct{ Code, MissingScope, RequestID string }
	} `json:"error,omitzero"`

	Raw []byte `json:"-"`
}

type challenge struct {
	Nonce string `json:"nonce"`
	TS    int64  `json:"ts"`
}

type connectParams struct {
	MinProtocol int        `json:"minProtocol"`
	MaxProtocol int        `json:"maxProtocol"`
	Client      clientInfo `json:"client"`
	Role        string     `json:"role"`
	Scopes      []string   `json:"scopes"`
	Caps        []string   `json:"caps,omitempty"`
	Device      *device    `json:"device,omitempty"`
	Auth        struct {
		Token    string `json:"token,omitempty"`
		Password string `json:"password,omitempty"`
	} `json:"auth"`
}

type clientInfo struct {
	ID       string `json:"id"`
	Mode     string `json:"mode"`
	Version  string `json:"version"`
	Platform string `json:"platform"`
}

type device struct {
	ID        string `json:"id"`
	PublicKey string `json:"publicKey"`
	Signature string `json:"signature"`
	SignedAt  int64  `json:"signedAt"`
	Nonce     string `json:"nonce"`
}

func marshal[T string | []string | connectParams](v T) []byte {
	text, err := json.Marshal(v)
	if err != nil {
		panic(err) // these types always encode
	}
	return text
}

// A Gateway grants whatever a client with its token asks for, and answers every
// request with success. It enforces nothing.
type Gateway struct {
	Token string

	// Seen, if set, is called with each of a client's requests after connect, before its answer.
	Seen func(Frame)

	// Answer, if set, returns the payload for such a request.
	Answer func(Frame) string

	// Own, if set, takes the place of [Settings] for the sidecar's own calls.
	Own func(method string) string
}

func (g *Gateway) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Header.Get("Upgrade") == "" {
		fmt.Fprintln(w, "stand-in gateway")
		return
	}
	conn, err := websocket.Accept(w, r, &websocket.AcceptOptions{InsecureSkipVerify: true})
	if err != nil {
		return
	}
	conn.SetReadLimit(maxMessage)
	defer func() { _ = conn.CloseNow() }()
	own := strings.HasPrefix(r.UserAgent(), "methodgate-") // the sidecar asks for itself, and is told of no session
	_ = g.serve(r.Context(), &Client{Conn: conn}, own)     // it ends when the peer leaves
}

func (g *Gateway) serve(ctx context.Context, peer *Client, own bool) error {
	send := func(text string) error { return peer.Write(ctx, websocket.MessageText, []byte(text)) }
	answer := func(req Frame, rest string) error {
		return send(`{"type":"res","id":` + string(marshal(req.ID)) + `,` + rest + `}`)
	}
	const greeting = `{"type":"event","event":"connect.challenge","payload":{"nonce":"n","ts":%d}}`
	if err := send(fmt.Sprintf(greeting, time.Now().UnixMilli())); err != nil {
		return err
	}
	req, err := peer.Next(ctx)
	if err != nil {
		return err
	}
	var asked connectParams
	if json.Unmarshal(req.Params, &asked) != nil || asked.Auth.Token != g.Token {
		const refusal = `"ok":false,"error":{"code":"INVALID_REQUEST","message":"unauthorized: gateway token mismatch"}`
		if err := answer(req, refusal); err != nil {
			return err
		}
		return peer.Close(websocket.StatusPolicyViolation, "unauthorized")
	}
	const hello = `"ok":true,"payload":{"type":"hello-ok","protocol":4,"server":{"version":"2026.9.6"},` +
		`"features":{"methods":["health"],"events":["tick"]},"auth":{"role":%s,"scopes":%s}}`
	if err := answer(req, fmt.Sprintf(hello, marshal(asked.Role), marshal(asked.Scopes))); err != nil {
		return err
	}
	settings := Settings
	if g.Own != nil {
		settings = g.Own
	}
	for {
		req, err := peer.Next(ctx)
		if err != nil {
			return err
		}
		payload := `{"from":"gateway"}`
		if own {
			payload = cmp.Or(settings(req.Method), `{"session":null,"sessions":[]}`)
		}
		if !own && g.Seen != nil {
			g.Seen(req)
		}
		if !own && g.Answer != nil {
			payload = g.Answer(req)
		}
		if err := answer(req, `"ok":true,"payload":`+payload); err != nil {
			return err
		}
	}
}
