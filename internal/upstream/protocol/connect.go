// Package protocol reads and writes the gateway's handshake: its challenge, a client's connect, and hello-ok.
// It does no I/O.
package protocol

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"slices"
	"strconv"
	"strings"
	"time"

	"methodgate/frames"
	"methodgate/internal/rawjson"
)

// ConnectMethod is the method of a connection's first request.
const ConnectMethod = "connect"

// A Connect is what a client asks for in its first request. None of it is
// true until the gateway says so.
type Connect struct {
	ID       frames.ID
	Role     string // empty if it names none
	Scopes   []string
	DeviceID string
	Secrets  []string // auth.token and auth.password, where present

	DeviceToken string // auth.deviceToken
	MinProtocol int64
	SetupCode   bool // it has an auth.bootstrapToken

	params rawjson.Object
}

// ParseConnect reads a connect request's params. It is lenient, since judging
// them is the gateway's job: what is missing or malformed stays empty.
func ParseConnect(id frames.ID, params []byte) *Connect {
	object := rawjson.Value(params).
		Pick("role", "scopes", "device", "auth", "client", "minProtocol", "maxProtocol", "caps", "locale", "userAgent",
			"commands", "permissions", "pathEnv", "computerUse", "workerRuns")
	connect := &Connect{
		ID:       bytes.Clone(id),
		Role:     object.Get("role").Text(),
		Scopes:   object.Get("scopes").Texts(),
		DeviceID: object.Get("device").Get("id").Text(),
		params:   object,
	}
	auth := object.Get("auth").Pick("token", "password", "bootstrapToken", "deviceToken")
	connect.DeviceToken = auth.Get("deviceToken").Text()
	connect.MinProtocol = object.Get("minProtocol").Int()
	connect.SetupCode = auth.Get("bootstrapToken") != nil
	for _, name := range []string{"token", "password"} {
		if secret := strings.TrimSpace(auth.Get(name).Text()); secret != "" {
			connect.Secrets = append(connect.Secrets, secret)
		}
	}
	return connect
}

// Caps returns the capabilities that the client claims.
func (c *Connect) Caps() []string { return c.params.Get("caps").Texts() }

// IsControlUI reports whether the client says that it is the gateway's Control UI.
func (c *Connect) IsControlUI() bool {
	return c.params.Get("client").Get("id").Text() == "openclaw-control-ui"
}

// BuildID returns the build that the client names, or "". The gateway's own Control UI always names one.
func (c *Connect) BuildID() string { return c.params.Get("client").Get("buildId").Text() }

// InstanceID returns what the client calls itself until it is started again.
func (c *Connect) InstanceID() string { return c.params.Get("client").Get("instanceId").Text() }

const scopedEvents = "session-scoped-events"

// A Challenge is the gateway's first message, which a device must sign.
type Challenge struct {
	Nonce string
	Time  time.Time
}

// NewChallenge returns a connect.challenge event with a fresh nonce.
func NewChallenge(now time.Time) []byte {
	return []byte(`{"type":"event","event":"connect.challenge","payload":{"nonce":"` + rand.Text() +
		`","ts":` + strconv.FormatInt(now.UnixMilli(), 10) + `}}`)
}

// ParseChallenge reports whether m is a connect.challenge event. If the event
// carries no time, now stands in.
func ParseChallenge(m frames.Message, now time.Time) (Challenge, bool) {
	event := rawjson.Value(bytes.Join(m, nil)).Object()
	payload := event.Get("payload").Object()
	c := Challenge{
		Nonce: payload.Get("nonce").Text(),
		Time:  time.UnixMilli(cmp.Or(payload.Get("ts").Int(), now.UnixMilli())),
	}
	return c, event.Get("event").Text() == "connect.challenge" && c.Nonce != ""
}

// An Identity is who the sidecar tells the gateway that a connection is.
type Identity struct {
	Name   string // shown in the gateway's list of devices
	Role   string
	Scopes []string
	Token  string
	Device ed25519.PrivateKey

	// Quiet keeps the connection out of the list of who is present, and spares it the
	// events of runs in sessions to which it has not subscribed.
	Quiet bool

	// Origin, if set, makes a connection of the sidecar's own pass for a page from there.
	Origin string
}

// DeviceID returns the name under which the gateway knows the device.
func (who Identity) DeviceID() string {
	sum := sha256.Sum256(who.publicKey())
	return hex.EncodeToString(sum[:])
}

func (who Identity) publicKey() []byte { return who.Device[ed25519.SeedSize:] }

// Rebuild returns a new connect request for who, signed over the challenge.
// Of the client's own it keeps the id and what describes the client's software;
// nothing that authenticates, grants, or makes the gateway fetch data.
func (c *Connect) Rebuild(who Identity, challenge Challenge) []byte {
	text := rawjson.String
	base64url := base64.RawURLEncoding.EncodeToString
	params := c.params.Pick("minProtocol", "maxProtocol", "caps", "locale", "userAgent")
	offered := c.params.Get("client")
	client := offered.Pick("id", "mode", "version", "buildId", "timeZone", "instanceId").With("displayName", text(who.Name))
	// The gateway pins a device to its platform, and one key serves many kinds
	// of client. A node is one machine, and its platform selects its commands.
	client = client.With("platform", text("methodgate"))
	if who.Quiet {
		client = client.With("mode", text("cli"))
		if !slices.Contains(c.Caps(), scopedEvents) {
			params = params.With("caps", rawjson.Strings(append(c.Caps(), scopedEvents)))
		}
	}
	if who.Role == "node" {
		for _, m := range offered.Pick("platform", "deviceFamily") {
			client = client.With(string(m.Name), m.Value)
		}
		params = append(params, c.params.Pick("commands", "permissions", "pathEnv", "computerUse", "workerRuns")...)
	}

	signedAt := strconv.FormatInt(challenge.Time.UnixMilli(), 10)
	signed := strings.Join([]string{
		"v2", who.DeviceID(), client.Get("id").Text(), client.Get("mode").Text(), who.Role,
		strings.Join(who.Scopes, ","), signedAt, who.Token, challenge.Nonce,
	}, "|")
	device := rawjson.Object{}.
		With("id", text(who.DeviceID())).
		With("publicKey", text(base64url(who.publicKey()))).
		With("signature", text(base64url(ed25519.Sign(who.Device, []byte(signed))))).
		With("signedAt", rawjson.Value(signedAt)).
		With("nonce", text(challenge.Nonce))
	// The gateway reads whichever of the two its auth mode calls for.
	auth := rawjson.Object{}.With("token", text(who.Token)).With("password", text(who.Token))
	params = params.With("client", client.Value()).With("role", text(who.Role)).With("scopes", rawjson.Strings(who.Scopes)).
		With("auth", auth.Value()).With("device", device.Value())
	return rawjson.Object{}.With("type", text("req")).
		With("id", rawjson.Value(c.ID)).
		With("method", text(ConnectMethod)).
		With("params", params.Value()).Value()
}
