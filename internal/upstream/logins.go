package upstream

import (
	"context"
	"crypto/ed25519"
	"errors"
	"sync"
	"time"

	"methodgate/authz"
	"methodgate/internal/upstream/protocol"

	lru "github.com/hashicorp/golang-lru/v2"
)

// A Login is what a key's last handshake told of its device and of the gateway.
type Login struct {
	DeviceToken string // a secret; empty if the gateway issued none
	Version     string

	// LocalPassword says that the secret is a password, of a gateway on this host. One
	// that trusts a proxy takes that only from a request with no forwarding header.
	LocalPassword bool
}

func (g *Gateway) loginOf(hello *protocol.Hello) Login {
	return Login{
		DeviceToken:   hello.DeviceToken,
		Version:       hello.Version,
		LocalPassword: hello.AuthMethod == "password" && g.OnLoopback(),
	}
}

// logins remembers what is costly to get again, for the keys that were used last.
type logins struct {
	devices *lru.Cache[[ed25519.SeedSize]byte, ed25519.PrivateKey]
	entries *lru.Cache[string, *entry] // by device and scopes

	mu sync.Mutex
}

func newLogins() *logins {
	// These fail only for a size below 1.
	devices, _ := lru.New[[ed25519.SeedSize]byte, ed25519.PrivateKey](maxRemembered)
	entries, _ := lru.New[string, *entry](maxRemembered)
	return &logins{devices: devices, entries: entries}
}

const maxRemembered = 4096

type entry struct {
	turn chan struct{} // held while authenticating, so that a page of pictures does it once

	// The lock of logins guards these.
	login Login
	err   error
	at    time.Time

	tokenRefused time.Time // when HTTP last refused the device's present token
}

func (l *logins) device(seed [ed25519.SeedSize]byte) ed25519.PrivateKey {
	device, ok := l.devices.Get(seed)
	if !ok {
		device = ed25519.NewKeyFromSeed(seed[:])
		l.devices.Add(seed, device)
	}
	return device
}

func (l *logins) entry(who protocol.Identity) *entry {
	scopes := authz.KnownScopes(who.Scopes) &^ authz.Questions // a person's socket and HTTP share the device's one token
	name := string(who.Device[ed25519.SeedSize:]) + scopes.String()
	l.mu.Lock()
	defer l.mu.Unlock()
	found, ok := l.entries.Get(name)
	if !ok {
		found = &entry{turn: make(chan struct{}, 1)}
		l.entries.Add(name, found)
	}
	return found
}

func (l *logins) record(e *entry, login Login, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if login.DeviceToken != "" && login.DeviceToken != e.login.DeviceToken {
		e.tokenRefused = time.Time{}
	}
	e.login = login
	e.err = err
	e.at = time.Now()
}

// Remember takes note of the gateway's answer to a key's connect, which may have
// replaced the device's token.
func (g *Gateway) Remember(who protocol.Identity, hello *protocol.Hello) {
	g.protocol.Store(hello.Protocol)
	if hello.OK {
		g.accepted.Store(&who.Name)
		g.logins.record(g.logins.entry(who), g.loginOf(hello), nil)
	}
}

// Login returns what who's last handshake told, and authenticates again if that was
// longer ago than maxAge. A failure is cached for a second.
func (g *Gateway) Login(ctx context.Context, who protocol.Identity, maxAge time.Duration) (Login, error) {
	entry := g.logins.entry(who)
	select {
	case entry.turn <- struct{}{}:
		defer func() { <-entry.turn }()
	case <-ctx.Done():
		return Login{}, ctx.Err()
	}
	g.logins.mu.Lock()
	login := entry.login
	err := entry.err
	age := time.Since(entry.at)
	g.logins.mu.Unlock()
	if err == nil && age < maxAge || err != nil && age < time.Second {
		return login, err
	}
	limited, cancel := context.WithTimeout(ctx, g.timeout)
	defer cancel()
	hello, err := g.Authenticate(limited, who)
	if err != nil {
		if ctx.Err() == nil {
			g.logins.record(entry, Login{}, err)
		}
		return Login{}, err
	}
	g.Remember(who, hello)
	return g.loginOf(hello), nil
}

// LoginAsBrowser gets a device a new token, as a page from origin would. If a browser's connection has paired
// a device, HTTP takes no token of it that the gateway has issued to any other client.
func (g *Gateway) LoginAsBrowser(ctx context.Context, who protocol.Identity, origin string) (Login, error) {
	who.Origin = origin
	if g.OnLoopback() { // which the gateway allows whatever its settings
		who.Origin = g.URL.String()
	}
	login, err := g.Login(ctx, who, 0)
	if why, refused := errors.AsType[*Rejection](err); refused && why.Cause() == OriginNotAllowed {
		g.logins.forget(g.logins.entry(who))
		who.Origin = ""
		return g.Login(ctx, who, 0)
	}
	return login, err
}

func (l *logins) forget(e *entry) {
	l.mu.Lock()
	defer l.mu.Unlock()
	e.at = time.Time{}
}

// DeviceTokenRefused notes that the gateway does not take who's present device token on
// HTTP. It counts each such request as a wrong secret.
func (g *Gateway) DeviceTokenRefused(who protocol.Identity) {
	entry := g.logins.entry(who)
	g.logins.mu.Lock()
	defer g.logins.mu.Unlock()
	entry.tokenRefused = time.Now()
}

// MayOfferDeviceToken reports whether a minute has passed since [Gateway.DeviceTokenRefused], or the device has a new token.
func (g *Gateway) MayOfferDeviceToken(who protocol.Identity) bool {
	entry := g.logins.entry(who)
	g.logins.mu.Lock()
	defer g.logins.mu.Unlock()
	return time.Since(entry.tokenRefused) > time.Minute
}
