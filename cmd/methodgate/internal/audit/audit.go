// Package audit writes one JSON line for each decision of a proxy, without ever
// making traffic wait.
package audit

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/netip"
	"regexp"
	"strings"
	"sync/atomic"
	"time"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/report"
)

// A Level says which decisions are written.
type Level string

// The levels.
const (
	Off     Level = "off"
	Denied  Level = "denied"
	Changes Level = "changes"
	All     Level = "all"
)

// ParseLevel returns the level with the given name.
func ParseLevel(name string) (Level, error) {
	if l := Level(name); l == Off || l == Denied || l == Changes || l == All {
		return l, nil
	}
	return "", errors.New("use changes, denied, all or off")
}

const (
	queueLines = 8192
	maxText    = 200 // bytes of a client's text
)

type line struct {
	Time     time.Time      `json:"time"`
	Event    report.Kind    `json:"event"`
	Conn     uint64         `json:"conn,omitempty"`
	Client   netip.Addr     `json:"client,omitzero"`
	Device   string         `json:"device,omitempty"`
	Key      string         `json:"key,omitempty"`
	User     string         `json:"user,omitempty"`
	Agent    string         `json:"agent,omitempty"`
	Sessions authz.Sessions `json:"sessions,omitempty"`
	Role     string         `json:"role,omitempty"`
	Scopes   []string       `json:"scopes,omitzero"`
	Method   string         `json:"method,omitempty"`
	Path     string         `json:"path,omitempty"`
	For      string         `json:"for,omitempty"` // the method that an allowed HTTP request stands for
	ID       string         `json:"id,omitempty"`
	Decision report.Outcome `json:"decision,omitempty"`
	Code     authz.Reason   `json:"code"`
	Reason   string         `json:"reason,omitempty"`
	Rule     string         `json:"rule,omitempty"`
	Result   report.Result  `json:"result,omitempty"`

	Suppressed int `json:"suppressed,omitempty"` // on a summary: the lines it stands for
}

// A Log observes a proxy. It is safe for concurrent use.
type Log struct {
	level   Level
	queue   chan *line
	flood   flood
	dropped atomic.Uint64
}

// New returns a log, which queues lines until Run writes them.
func New(level Level) *Log {
	return &Log{level: level, queue: make(chan *line, queueLines), flood: flood{repeats: map[sameRefusal]*repeat{}}}
}

// Dropped counts the lines that were lost to a full queue or a failed write.
func (l *Log) Dropped() uint64 { return l.dropped.Load() }

// Observe queues a line for the event, if the level asks for one.
func (l *Log) Observe(event *report.Event) {
	if !l.wants(event) {
		return
	}
	now := time.Now()
	// A close happens once to a client that has authenticated, so it is never summarised. Nor is a change.
	isRefusal := event.Outcome != report.Allow && event.Kind != report.Close && event.Kind != report.Change
	if !isRefusal || l.flood.admit(event, now) {
		l.add(newLine(event, now))
	}
}

func (l *Log) wants(event *report.Event) bool {
	switch {
	case event.Kind == report.Change:
		return l.level == Changes || l.level == All
	case event.Outcome != report.Allow:
		return l.level != Off
	}
	return l.level == All && (event.Kind != report.HTTP || event.Client.Key != nil)
}

func (l *Log) add(added *line) {
	select {
	case l.queue <- added:
	default:
		l.dropped.Add(1)
	}
}

// PolicyChanged queues a line for each key that a new policy has added, changed or removed.
func (l *Log) PolicyChanged(before, after *authz.Policy) {
	if l.level != Changes && l.level != All {
		return
	}
	note := func(key *authz.Key, what authz.Reason) {
		noted := &line{Time: time.Now().UTC(), Event: "key", Key: key.Name, Agent: key.Agent, Code: what}
		noted.Role = string(key.Role)
		noted.Scopes = key.Scopes.Names()
		l.add(noted)
	}
	for key := range before.Keys() {
		if after.KeyNamed(key.Name) == nil {
			note(key, "removed")
		}
	}
	for key := range after.Keys() {
		if old := before.KeyNamed(key.Name); old == nil {
			note(key, "added")
		} else if old.Digest != key.Digest {
			note(key, "changed")
		}
	}
}

func newLine(event *report.Event, now time.Time) *line {
	client := event.Client
	decision := &event.Decision
	record := &line{
		Time:     now.UTC(),
		Event:    event.Kind,
		Conn:     client.Conn,
		Client:   client.Addr,
		Device:   clip(client.Device),
		Key:      client.KeyName(),
		User:     hideKeys(client.User),
		Role:     clip(string(client.Role)),
		Method:   clip(string(event.Method)),
		Path:     clip(event.Path),
		ID:       clip(frames.ID(event.ID).Text()),
		Decision: event.Outcome,
		Code:     decision.Reason,
		Reason:   clip(decision.Message),
		Rule:     decision.Rule,
		Result:   event.Result,
	}
	if event.Kind == report.HTTP {
		record.For = decision.Method
	}
	if record.Reason == "" {
		record.Reason = string(decision.Reason)
	}
	if client.Key != nil {
		record.Agent = client.Key.Agent
		if client.Key.Personal() {
			record.Sessions = client.Key.Sessions
		}
	}
	if client.Role != "" {
		record.Scopes = client.Scopes.Names()
	}
	return record
}

var keyShape = regexp.MustCompile(`mg_[\w.-]{20,}`)

// clip bounds a client's text, and hides a key that was put in the wrong field.
func clip(text string) string {
	if len(text) > maxText {
		text = strings.ToValidUTF8(text[:maxText], "") + "…"
	}
	return hideKeys(text)
}

func hideKeys(text string) string {
	if strings.Contains(text, "mg_") {
		return keyShape.ReplaceAllString(text, "mg_…")
	}
	return text
}

// Run writes lines to writer until ctx ends, and then what is left.
func (l *Log) Run(ctx context.Context, writer io.Writer) {
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	var buf bytes.Buffer
	encoder := json.NewEncoder(&buf)
	encoder.SetEscapeHTML(false)
	write := func(lines ...*line) {
		for range min(len(l.queue), 256) {
			lines = append(lines, <-l.queue)
		}
		buf.Reset()
		for _, line := range lines {
			if encoder.Encode(line) != nil {
				l.dropped.Add(1)
			}
		}
		if buf.Len() > 0 {
			n, _ := writer.Write(buf.Bytes()) // n tells what was lost
			l.dropped.Add(uint64(bytes.Count(buf.Bytes()[n:], []byte("\n"))))
		}
	}
	for {
		select {
		case first := <-l.queue:
			write(first)
		case now := <-tick.C:
			write(l.flood.summaries(now)...)
		case <-ctx.Done():
			for len(l.queue) > 0 {
				write()
			}
			write(l.flood.summaries(time.Now().Add(repeatPeriod))...)
			return
		}
	}
}
