package audit

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"strings"
	"testing"

	"methodgate/internal/rawjson"

	"golang.org/x/text/encoding/unicode"
)

func allowedLine(method string) string {
	return `{"event":"request","key":"é","method":"` + method + `","decision":"allow"}` + "\r\n"
}

func TestLogsAsPeopleKeepThem(t *testing.T) {
	log := allowedLine("a") + strings.Repeat("x", 3*maxLine) + allowedLine("tail") + strings.TrimSpace(allowedLine("b"))
	var zipped bytes.Buffer
	zipper := gzip.NewWriter(&zipped)
	_, _ = io.WriteString(zipper, log) // to memory
	zipper.Close()
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(log)
	for name, text := range map[string]string{"plain": log, "gzip": zipped.String(), "UTF-16": utf16, "BOM": "\ufeff" + log} {
		calls := NewCalls("é")
		if err := calls.Read(strings.NewReader(text)); err != nil || fmt.Sprint(calls.Allowed) != "map[a:true b:true]" {
			t.Errorf("%s: got %v, %v", name, calls.Allowed, err)
		}
	}
	if NewCalls("é").Read(bytes.NewReader(zipped.Bytes()[:zipped.Len()/2])) == nil {
		t.Error("a file that is cut short passes for whole")
	}
}

func TestNamesHaveABound(t *testing.T) {
	var log strings.Builder
	for i := range maxNames + 1 {
		log.WriteString(allowedLine(fmt.Sprint("m", i)))
	}
	calls := NewCalls("é")
	if err := calls.Read(strings.NewReader(log.String())); err != nil || len(calls.Allowed) != maxNames || !calls.Overflowed {
		t.Errorf("kept %d names: %v", len(calls.Allowed), err)
	}
}

func TestLogsAsContainersAndJournaldKeepThem(t *testing.T) {
	line := strings.TrimSpace(allowedLine("a"))
	quoted := func(text string) string { return string(rawjson.String(text)) }
	for name, c := range map[string]struct {
		log    string
		unread int
	}{
		"CRI":      {log: "T stdout P " + line[:9] + "\nT stderr F other\nT stdout P " + line[9:40] + "\nT stdout F " + line[40:] + "\n"},
		"Docker":   {log: `{"log":` + quoted(line[:40]) + `,"stream":"stdout"}` + "\n" + `{"log":` + quoted(line[40:]+"\n") + `,"stream":"stdout"}`},
		"journald": {log: `{"MESSAGE":` + strings.ReplaceAll(fmt.Sprintf("%d", []byte(line)), " ", ",") + "}"},
		"cut":      {log: line[:40] + "\n" + line + "\n" + line[40:] + "\nstarting\nT stdout P " + line[:40], unread: 3},
		"too long": {log: strings.Repeat("x", 3*maxLine) + "\n" + line, unread: 1},
	} {
		calls := NewCalls("é")
		if err := calls.Read(strings.NewReader(c.log)); err != nil || fmt.Sprint(calls.Allowed) != "map[a:true]" || calls.Unread != c.unread {
			t.Errorf("%s: got %v, %d unread and %v; want the method a, and %d unread", name, calls.Allowed, calls.Unread, err, c.unread)
		}
	}
}
