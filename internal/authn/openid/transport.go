package openid

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/time/rate"
)

// A guarded transport bounds what it reads, and sends nothing in the clear.
type guarded struct {
	next    *http.Transport
	limit   *rate.Limiter // for which a request waits; nil for none
	refusal error         // if set, an error status becomes this or an outage, and its body is never read
}

func (g *guarded) RoundTrip(r *http.Request) (*http.Response, error) {
	if err := CheckAddress(r.URL.String()); err != nil {
		return nil, err
	}
	if g.limit != nil {
		if err := g.limit.Wait(r.Context()); err != nil {
			return nil, err
		}
	}
	resp, err := g.next.RoundTrip(r)
	if err != nil {
		return nil, err
	}
	if g.refusal != nil && resp.StatusCode >= http.StatusBadRequest {
		resp.Body.Close()
		cause := g.refusal
		if isOutage(resp.StatusCode) {
			cause = ErrOutOfService
		}
		return nil, fmt.Errorf("%w: it answers %d", cause, resp.StatusCode)
	}
	resp.Body = struct {
		io.Reader
		io.Closer
	}{Reader: io.LimitReader(resp.Body, 1<<20), Closer: resp.Body}
	return resp, nil
}

// client returns a client for which an error status is refusal, or an outage. With nil, it gets every answer.
func (p *Provider) client(refusal error) *http.Client {
	return &http.Client{Transport: &guarded{next: p.transport, refusal: refusal}, Timeout: timeout}
}

// newKeySet returns the provider's signing keys.
//
// A token that no known key has signed makes the library fetch them, and any stranger can send one. So fetches
// are a second apart. Each waits for its turn and serves every token that waits, so no real token fails for that.
func (p *Provider) newKeySet(address string) *oidc.RemoteKeySet {
	transport := &guarded{next: p.transport, limit: rate.NewLimiter(rate.Every(time.Second), 2), refusal: ErrOutOfService}
	return oidc.NewRemoteKeySet(oidc.ClientContext(context.Background(), &http.Client{Transport: transport, Timeout: timeout}), address)
}

// A watchedKeys tells keys that cannot be fetched from a wrong signature, which the library's verifier does not.
type watchedKeys struct {
	oidc.KeySet
	unfetched error
}

func (w *watchedKeys) VerifySignature(ctx context.Context, token string) ([]byte, error) {
	payload, err := w.KeySet.VerifySignature(ctx, token)
	if err != nil && strings.HasPrefix(err.Error(), "fetching keys") {
		w.unfetched = fmt.Errorf("%.300s", err.Error()) // which may have a whole page in it
	}
	return payload, err
}
