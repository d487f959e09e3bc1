package audit

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"regexp"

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
	Unread       int  // lines that seem to be the audit log's, or are too long to tell, and cannot be read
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
	var line []byte // as far as it has come, since a container runtime may have split it
	for tooLong := false; ; {
		text, err := lines.ReadSlice('\n')
		full := errors.Is(err, bufio.ErrBufferFull)
		part, more := unwrap(text)
		switch {
		case full && !tooLong, len(line) > maxLine:
			c.Unread++
			line = line[:0]
		case tooLong, part == nil:
		case more:
			line = append(line, part...)
		default:
			c.addLine(append(line, part...))
			line = line[:0]
		}
		tooLong = full
		if errors.Is(err, io.EOF) {
			c.addLine(line)
			return nil
		}
		if err != nil && !full {
			return err
		}
	}
}

// criHead starts a line in a Kubernetes node's files. P marks a part, and F the last one.
var criHead = regexp.MustCompile(`^\S+ (stdout|stderr) ([PF]) `)

// unwrap returns what the sidecar itself wrote of a line, and whether that goes on in the next. It returns nil
// for a container's standard error, whose lines can come between the parts.
func unwrap(text []byte) (part []byte, more bool) {
	if head := criHead.FindSubmatch(text); head != nil {
		if string(head[1]) == "stderr" {
			return nil, false
		}
		return bytes.TrimRight(text[len(head[0]):], "\r\n"), string(head[2]) == "P"
	}
	// Docker's files and journalctl -o json have the line in an object of their own.
	wrapper := objectIn(text).Pick("log", "stream", "MESSAGE")
	docker, journal := wrapper.Get("log"), wrapper.Get("MESSAGE")
	switch {
	case wrapper.Get("stream").Text() == "stderr":
		return nil, false
	case docker.IsString():
		part = docker.Unquoted()
		return part, wrapper.Get("stream") != nil && !bytes.HasSuffix(part, []byte("\n"))
	case journal.IsString():
		return journal.Unquoted(), false
	case journal.IsArray(): // of bytes, which is how journald gives text that it cannot print
		for number := range journal.Items() {
			part = append(part, byte(number.Int()))
		}
		return part, false
	}
	return text, false
}

// objectIn skips the words that kubectl, syslog and Compose put before an object.
func objectIn(text []byte) rawjson.Value {
	start := bytes.IndexByte(text, '{')
	end := bytes.LastIndexByte(text, '}')
	if start < 0 || end < start {
		return nil
	}
	return text[start : end+1]
}

var auditField = regexp.MustCompile(`"(event|decision)\\?":`)

func (c *Calls) addLine(line []byte) {
	record := objectIn(line).Pick("event", "decision", "key", "method", "for", "code")
	if record.Get("code") == nil && record.Get("decision") == nil && auditField.Match(line) {
		c.Unread++
	}
	c.add(record)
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
	if outcome == report.Allow && report.Kind(record.Get("event").Text()) != report.Change { // which the default level has too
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
