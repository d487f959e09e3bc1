package audit

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"io"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"methodgate/internal/rawjson"
	"methodgate/internal/report"
)

const (
	maxLine  = 64 << 10 // many times the longest that a Log writes
	maxNames = 4096     // of each kind
)

// Calls is what audit logs say about one key. The names are its holder's own text.
type Calls struct {
	Key     string
	Allowed map[string]bool
	Refused map[string]bool

	Lines        int  // of the audit log, about anybody
	AllowedLines int  // those among them that allow something
	Unnamed      int  // the key's allowed HTTP requests that do not say which method they stand for
	Overflowed   bool // there were more names than are kept
}

// NewCalls returns the calls of a key before any log has been read.
func NewCalls(key string) *Calls {
	return &Calls{Key: key, Allowed: map[string]bool{}, Refused: map[string]bool{}}
}

// Read adds what a log says. The log may have gzip, be in UTF-16, and have other lines between the audit log's.
func (c *Calls) Read(log io.Reader) error {
	raw := bufio.NewReader(log)
	log = raw
	if start, _ := raw.Peek(2); string(start) == "\x1f\x8b" {
		unzipped, err := gzip.NewReader(raw)
		if err != nil {
			return err
		}
		log = unzipped
	}
	lines := bufio.NewReaderSize(transform.NewReader(log, unicode.BOMOverride(transform.Nop)), maxLine)
	for tooLong := false; ; {
		text, err := lines.ReadSlice('\n')
		full := errors.Is(err, bufio.ErrBufferFull)
		if !tooLong && !full {
			c.add(recordIn(text))
		}
		tooLong = full
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil && !full {
			return err
		}
	}
}

// recordIn finds the audit log's object in a line. Kubernetes, syslog and Compose put words before it.
// Docker's files and journalctl -o json have it as a text in an object of their own.
func recordIn(text []byte) rawjson.Object {
	start := bytes.IndexByte(text, '{')
	end := bytes.LastIndexByte(text, '}')
	if start < 0 || end < start || !bytes.Contains(text, []byte("decision")) {
		return nil
	}
	fields := []string{"event", "decision", "key", "method", "for", "code", "log", "MESSAGE"}
	record := rawjson.Value(text[start : end+1]).Pick(fields...)
	for _, wrapper := range []string{"log", "MESSAGE"} {
		if inner := record.Get(wrapper); inner.IsString() {
			return rawjson.Value(inner.Unquoted()).Pick(fields...)
		}
	}
	return record
}

func (c *Calls) add(record rawjson.Object) {
	outcome := report.Outcome(record.Get("decision").Text())
	if outcome != report.Allow && outcome != report.Deny && outcome != report.WouldDeny {
		return
	}
	c.Lines++
	names := c.Allowed // what would be refused has been forwarded
	if outcome == report.Deny {
		names = c.Refused
	}
	if outcome == report.Allow {
		c.AllowedLines++
	}
	if record.Get("key").Text() != c.Key {
		return
	}
	var method string
	switch kind, code := report.Kind(record.Get("event").Text()), record.Get("code").Text(); {
	case kind == report.Request && code != string(report.AnsweredForUI): // which the key may not call
		method = record.Get("method").Text()
	case kind == report.HTTP && (code == string(report.UIRoute) || code == string(report.OpenAIRoute) || outcome == report.WouldDeny):
		method = record.Get("for").Text()
		if method == "" {
			c.Unnamed++
		}
	}
	switch {
	case method == "" || names[method]:
	case len(names) == maxNames:
		c.Overflowed = true
	default:
		names[clip(method)] = true
	}
}
