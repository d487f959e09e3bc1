package standin

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/coder/websocket"
	"github.com/coder/websocket/wsjson"
)

// A Login is how a client introduces itself.
type Login struct {
	Role     string // operator if empty
	Scopes   []string
	Token    string
	Password string
	Device   ed25519.PrivateKey // optional
	Platform string             // linux if empty
	Caps     []string
	Browser  bool // it passes for the Control UI
	Options  websocket.DialOptions
}

// A Client makes one call at a time.
type Client struct {
	*websocket.Conn
	Hello  Frame   // the answer to connect
	Events []Frame // those that came while it waited for answers

	lastID int
}

// A StatusError is an upgrade that was not answered with 101.
type StatusError int

func (e StatusError) Error() string { return "the upgrade got status " + strconv.Itoa(int(e)) }

// Dial connects and sends connect. It succeeds with a refusal in Hello too.
func Dial(ctx context.Context, url string, login Login) (*Client, error) {
	conn, resp, err := websocket.Dial(ctx, url, &login.Options) //nolint:bodyclose // the library closes it
	if err != nil && resp != nil && resp.StatusCode != http.StatusSwitchingProtocols {
		return nil, StatusError(resp.StatusCode)
	}
	if err != nil {
		return nil, err
	}
	conn.SetReadLimit(maxMessage)
	client := &Client{Conn: conn}
	first, err := client.Next(ctx)
	var ch challenge
	if err == nil {
		err = json.Unmarshal(first.Payload, &ch)
	}
	if err == nil {
		client.Hello, err = client.Call(ctx, "connect", string(marshal(login.params(ch))))
	}
	if err != nil {
		_ = conn.CloseNow()
		return nil, err
	}
	return client, nil
}

func (l Login) params(ch challenge) connectParams {
	p := connectParams{
		MinProtocol: 3,
		MaxProtocol: 4,
		Role:        cmp.Or(l.Role, "operator"),
		Scopes:      append([]string{}, l.Scopes...),
	}
	p.Client = clientInfo{ID: "test", Mode: "test", Version: "1.0.0", Platform: cmp.Or(l.Platform, "linux")}
	if p.Role == "node" {
		p.Client.ID = "node-host"
		p.Client.Mode = "node"
	}
	if l.Browser {
		p.Client.ID = "openclaw-control-ui"
		p.Client.Mode = "webchat"
	}
	p.Caps = l.Caps
	p.Auth.Token = l.Token
	p.Auth.Password = l.Password
	if l.Device != nil {
		public := l.Device[ed25519.SeedSize:]
		p.Device = &device{
			ID:        fmt.Sprintf("%x", sha256.Sum256(public)),
			PublicKey: base64.RawURLEncoding.EncodeToString(public),
			SignedAt:  ch.TS,
			Nonce:     ch.Nonce,
		}
		signed := fmt.Sprintf("v2|%s|%s|%s|%s|%s|%d|%s|%s", p.Device.ID, p.Client.ID, p.Client.Mode, p.Role,
			strings.Join(p.Scopes, ","), ch.TS, l.Token, ch.Nonce)
		p.Device.Signature = base64.RawURLEncoding.EncodeToString(ed25519.Sign(l.Device, []byte(signed)))
	}
	return p
}

// Next reads one message.
func (c *Client) Next(ctx context.Context) (f Frame, err error) {
	_, f.Raw, err = c.Read(ctx)
	if err != nil {
		return f, err
	}
	return f, json.Unmarshal(f.Raw, &f)
}

// Call sends a request, with params given as JSON, and waits for its answer.
func (c *Client) Call(ctx context.Context, method, params string) (Frame, error) {
	c.lastID++
	id := strconv.Itoa(c.lastID)
	if err := wsjson.Write(ctx, c.Conn, Frame{Type: "req", ID: id, Method: method, Params: json.RawMessage(params)}); err != nil {
		return Frame{}, err
	}
	for {
		f, err := c.Next(ctx)
		if err != nil || f.Type == "res" && f.ID == id {
			return f, err
		}
		c.Events = append(c.Events, f)
	}
}

// Closed reads until the connection ends, and returns its close code or -1.
func (c *Client) Closed(ctx context.Context) websocket.StatusCode {
	for {
		if _, _, err := c.Read(ctx); err != nil {
			return websocket.CloseStatus(err)
		}
	}
}
