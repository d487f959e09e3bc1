package upstream

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/gobwas/ws"
	"github.com/gobwas/ws/wsutil"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/rawjson"
)

// Identity returns who a key is to the gateway. The device follows from the
// secret and the key alone, so restarts and replicas agree on it, and nobody
// without the secret can sign for it. Changing the derivation would orphan
// every pairing record.
func (g *Gateway) Identity(key *authz.Key, policy *authz.Policy) frames.Identity {
	who := frames.Identity{Name: "methodgate key " + key.Name, Role: string(key.Role), Token: g.Secret()}
	seed := hmac.New(sha256.New, []byte(who.Token))
	seed.Write([]byte("methodgate device v1\x00"))
	seed.Write(key.Device[:])
	who.Device = g.logins.device([ed25519.SeedSize]byte(seed.Sum(nil)))
	if key.Role == authz.Operator {
		who.Scopes = policy.Narrow(key.Scopes).Names()
	}
	return who
}

// A Rejection is the gateway's refusal of a connect or of a call.
type Rejection struct{ Code, Message string }

func (r *Rejection) Error() string { return "the gateway refused: " + r.Code }

// WrongSecret reports whether the gateway did not take its shared secret. Old
// releases say so only in words.
func (r *Rejection) WrongSecret() bool {
	return strings.HasPrefix(r.Code, "AUTH_") ||
		r.Code == string(frames.InvalidRequest) && strings.HasPrefix(r.Message, "unauthorized")
}

// A Client is a connection of the sidecar's own. It makes one call at a time.
type Client struct {
	Hello *frames.Hello

	conn net.Conn
	in   io.Reader
	stop func() bool
}

// SignIn connects as who, which may have no device, with header on its upgrade.
// The connection lasts until Close, or until ctx ends.
func (g *Gateway) SignIn(ctx context.Context, who frames.Identity, header http.Header) (*Client, error) {
	conn, err := g.DialOwn(ctx, g.URL.Host, header)
	if err != nil {
		return nil, err
	}
	const maxBytes = 16 << 20 // on the whole connection
	c := &Client{conn: conn.Socket, in: io.LimitReader(io.MultiReader(bytes.NewReader(conn.Early), conn.Socket), maxBytes)}
	c.stop = context.AfterFunc(ctx, func() { _ = c.conn.Close() })
	if err := c.connect(who); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func (c *Client) connect(who frames.Identity) error {
	id := frames.ID(`"connect"`)
	client := `"id":"cli","mode":"cli"`
	if who.Role == string(authz.Node) {
		client = `"id":"node-host","mode":"node"`
	}
	params := `"minProtocol":3,"maxProtocol":99,"client":{` + client + `,"version":"methodgate"`
	for {
		text, err := c.read()
		if err != nil {
			return err
		}
		if challenge, ok := frames.ParseChallenge(frames.Message{text}, time.Now()); ok {
			request := fmt.Appendf(
				nil,
				`{"type":"req","id":%s,"method":"connect","params":{%s,"platform":"methodgate"},"auth":{"token":%s,"password":%[3]s}}}`,
				id,
				params,
				rawjson.String(who.Token),
			)
			if who.Device != nil {
				request = frames.ParseConnect(id, []byte("{"+params+"}}")).Rebuild(who, challenge)
			}
			text, err = c.exchange(id, request)
			if err != nil {
				return err
			}
			c.Hello = frames.ParseHello(frames.Message{text})
			if c.Hello == nil {
				return errors.New("the gateway's answer to connect is no hello-ok")
			}
			if !c.Hello.OK {
				return &Rejection{Code: c.Hello.ErrorCode, Message: c.Hello.ErrorMessage}
			}
			return nil
		}
	}
}

// Call returns the payload of a method that takes no params.
func (c *Client) Call(method string) (rawjson.Value, error) {
	id := frames.ID(rawjson.String(method))
	answer, err := c.exchange(id, fmt.Appendf(nil, `{"type":"req","id":%s,"method":%[1]s,"params":{}}`, id))
	if err == nil && string(answer.Get("ok")) != "true" {
		err = &Rejection{Code: answer.Get("error").Get("code").Text(), Message: answer.Get("error").Get("message").Text()}
	}
	return answer.Get("payload"), err
}

func (c *Client) exchange(id frames.ID, request []byte) (rawjson.Value, error) {
	err := wsutil.WriteClientText(c.conn, request)
	for err == nil {
		var reply frames.Reply
		var text []byte
		text, err = c.read()
		if reply.Scan(frames.Message{text}) && bytes.Equal(reply.ID, id) {
			return text, nil
		}
	}
	return nil, err
}

func (c *Client) read() ([]byte, error) {
	text, _, err := wsutil.ReadServerData(struct {
		io.Reader
		io.Writer
	}{Reader: c.in, Writer: c.conn})
	return text, err
}

// Close says goodbye and hangs up.
func (c *Client) Close() {
	_ = wsutil.WriteClientMessage(
		c.conn,
		ws.OpClose,
		ws.NewCloseFrameBody(ws.StatusNormalClosure, ""),
	) // the gateway may have left
	c.stop()
	_ = c.conn.Close()
}
