package audit

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"strings"
	"testing"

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
