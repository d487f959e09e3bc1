package frames

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"maps"
	"strconv"
	"strings"
	"time"
)

// ConnectMethod is the method of a connection's first request.
const ConnectMethod = "connect"

// A Connect is what a client asks for in its first request. None of it is
// true until the gateway says so.
type Connect struct {
	ID       ID
	Role     string // empty if it names none
	Scopes   []string
	DeviceID string
	Secrets  []string // auth.token and auth.password, where present

	params object
}

// ParseConnect reads a connect request's params. It is lenient, since judging
// them is the gateway's job: what is missing or malformed stays empty.
func ParseConnect(id ID, params []byte) *Connect {
	p := decode[object](params)
	c := &Connect{
		ID:       bytes.Clone(id),
		Role:     decode[string](p["role"]),
		Scopes:   decode[[]string](p["scopes"]),
		DeviceID: decode[string](decode[object](p["device"])["id"]),
		params:   p,
	}
	auth := decode[object](p["auth"])
	for _, name := range []string{"token", "password"} {
		if secret := strings.TrimSpace(decode[string](auth[name])); secret != "" {
			c.Secrets = append(c.Secrets, secret)
		}
	}
	return c
}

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
func ParseChallenge(m Message, now time.Time) (Challenge, bool) {
	event := decode[object](bytes.Join(m, nil))
	payload := decode[object](event["payload"])
	c := Challenge{decode[string](payload["nonce"]), time.UnixMilli(cmp.Or(decode[int64](payload["ts"]), now.UnixMilli()))}
	return c, decode[string](event["event"]) == "connect.challenge" && c.Nonce != ""
}

// An Identity is who the sidecar tells the gateway that a connection is.
type Identity struct {
	Name   string // shown in the gateway's list of devices
	Role   string
	Scopes []string
	Token  string
	Device ed25519.PrivateKey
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
	params := c.params.pick("minProtocol", "maxProtocol", "caps", "locale", "userAgent")
	asked := decode[object](c.params["client"])
	client := asked.pick("id", "mode", "version", "buildId", "timeZone")
	client["displayName"] = encode(who.Name)
	// The gateway pins a device to its platform, and one key serves many kinds
	// of client. A node is one machine, and its platform selects its commands.
	client["platform"] = encode("methodgate")
	if who.Role == "node" {
		maps.Copy(client, asked.pick("platform", "deviceFamily"))
		maps.Copy(params, c.params.pick("commands", "permissions", "pathEnv", "computerUse", "workerRuns"))
	}

	signedAt := challenge.Time.UnixMilli()
	signed := strings.Join([]string{
		"v2", who.DeviceID(), decode[string](client["id"]), decode[string](client["mode"]), who.Role,
		strings.Join(who.Scopes, ","), strconv.FormatInt(signedAt, 10), who.Token, challenge.Nonce,
	}, "|")
	params["client"] = encode(client)
	params["role"] = encode(who.Role)
	params["scopes"] = encode(append([]string{}, who.Scopes...))
	params["auth"] = encode(object{"token": encode(who.Token)})
	params["device"] = encode(object{
		"id":        encode(who.DeviceID()),
		"publicKey": encode(base64.RawURLEncoding.EncodeToString(who.publicKey())),
		"signature": encode(base64.RawURLEncoding.EncodeToString(ed25519.Sign(who.Device, []byte(signed)))),
		"signedAt":  encode(signedAt),
		"nonce":     encode(challenge.Nonce),
	})
	return encode(object{"type": encode("req"), "id": []byte(c.ID), "method": encode(ConnectMethod), "params": encode(params)})
}
