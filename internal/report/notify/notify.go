// Package notify posts what the owner should know to a webhook, such as Slack's or Mattermost's.
package notify

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"sync/atomic"
	"time"

	"methodgate/internal/report/health"
	"methodgate/internal/usage/quota"
	"methodgate/internal/usage/store"
)

const (
	maxQueued = 256
	attempts  = 4 // with pauses of 1, 4 and 16 seconds
	timeout   = 10 * time.Second
)

// A Message is the body of one POST. Text is all that a chat shows, and the rest is for programs.
type Message struct {
	Text  string `json:"text"`
	Event string `json:"event"` // budget or condition

	Key     string       `json:"key,omitempty"`
	User    string       `json:"user,omitempty"`
	Percent store.Level  `json:"percent,omitempty"`
	Unit    string       `json:"unit,omitempty"`
	Spent   json.Number  `json:"spent,omitempty"`
	Budget  json.Number  `json:"budget,omitempty"`
	Period  quota.Period `json:"period,omitempty"`
	Renews  time.Time    `json:"renews,omitzero"`

	Condition health.Condition `json:"condition,omitempty"`
	State     string           `json:"state,omitempty"` // began or ended
}

// A Sender is safe for concurrent use. A nil sender drops every message.
type Sender struct {
	address string // a secret
	log     *slog.Logger
	queue   chan Message
	dropped atomic.Int64
}

// New returns a sender that is not running, or nil if address is.
func New(address *url.URL, log *slog.Logger) *Sender {
	if address == nil {
		return nil
	}
	return &Sender{address: address.String(), log: log, queue: make(chan Message, maxQueued)}
}

// Send does not block.
func (s *Sender) Send(message Message) {
	if s == nil {
		return
	}
	select {
	case s.queue <- message:
	default:
		s.dropped.Add(1)
	}
}

// Run posts the messages in their order, until ctx ends.
func (s *Sender) Run(ctx context.Context) {
	client := &http.Client{
		Transport:     &http.Transport{Proxy: http.ProxyFromEnvironment, DisableKeepAlives: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }, // which would make it a GET
		Timeout:       timeout,
	}
	for {
		select {
		case message := <-s.queue:
			s.deliver(ctx, client, message)
		case <-ctx.Done():
			return
		}
		if dropped := s.dropped.Swap(0); dropped > 0 {
			s.log.Warn("too many notifications waited for METHODGATE_NOTIFY_URL, so some are only in this log", "dropped", dropped)
		}
	}
}

func (s *Sender) deliver(ctx context.Context, client *http.Client, message Message) {
	body, _ := json.Marshal(message) // these types always encode
	pause := time.Second
	for attempt := 1; ; attempt++ {
		problem, isFinal := s.post(ctx, client, body)
		if problem == "" || ctx.Err() != nil {
			return
		}
		if isFinal || attempt == attempts {
			s.log.Warn("cannot post a notification to METHODGATE_NOTIFY_URL", "error", problem, "attempts", attempt)
			return
		}
		select {
		case <-time.After(pause):
			pause *= 4
		case <-ctx.Done():
			return
		}
	}
}

// post says what has gone wrong in words of its own, since an error's would have the address.
func (s *Sender) post(ctx context.Context, client *http.Client, body []byte) (problem string, isFinal bool) {
	request, _ := http.NewRequestWithContext(ctx, http.MethodPost, s.address, bytes.NewReader(body)) // the address has been parsed
	request.Header.Set("Content-Type", "application/json")
	answer, err := client.Do(request)
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		return "its certificate is not trusted", true
	}
	if err != nil {
		return "it does not answer", false
	}
	defer answer.Body.Close()

	status := answer.StatusCode
	if status < http.StatusMultipleChoices {
		return "", true
	}
	mayPass := status >= http.StatusInternalServerError || status == http.StatusTooManyRequests || status == http.StatusRequestTimeout
	return fmt.Sprint("it answers with status ", status), !mayPass
}
