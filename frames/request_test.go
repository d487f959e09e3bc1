package frames

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"
)

const envelope = `"type":"req","id":"7","method":"m"`

func withParams(params string) string { return `{` + envelope + `,"params":` + params + `}` }

func nested(depth int) string { return strings.Repeat("[", depth) + strings.Repeat("]", depth) }

func unknownFields(n int) (fields string) {
	for i := range n {
		fields += fmt.Sprintf(`"f%d":0,`, i)
	}
	return fields
}

type scanCase struct {
	text, id, method string
	fault            Fault
}

func scanCases() []scanCase {
	cases := []scanCase{
		{`{` + envelope + `}`, `"7"`, "m", ""},
		{" \t\r\n{ \"method\" : \"m\" ,\n\"id\":\"7\", \"type\":\"req\" } \n", `"7"`, "m", ""},
		{`{"\u0074ype":"r\u0065q","i\u0064":"\"\\","\u006Dethod":"a\/\b\u00e9\ud83d\ude00"}`, `"\"\\"`, "a/\bé😀", ""},
		{`{"type":"req","id":"\ud800","method":"\udc00\ud800x"}`, `"\ud800"`, "\xed\xb0\x80\xed\xa0\x80x", ""},
		{`{"type":"req","id":"","method":""}`, `""`, "", ""},
		{`{"Method":"x","METHOD":"y","\ud800":1,"\ud801":2,` + envelope + `}`, `"7"`, "m", ""},
		{`{` + unknownFields(40) + envelope + `}`, `"7"`, "m", ""},

		{``, "", "", NotObject},
		{`[{` + envelope + `}]`, "", "", NotObject},
		{"\ufeff{" + envelope + `}`, "", "", NotObject},
		{`{}`, "", "", BadType},
		{`{` + envelope, `"7"`, "", BadSyntax},
		{`{` + envelope + `,}`, `"7"`, "", BadSyntax},
		{`{,` + envelope + `}`, "", "", BadSyntax},
		{`{` + envelope + `}{}`, `"7"`, "", TrailingData},
		{`{` + envelope + "}\x00", `"7"`, "", TrailingData},
		{`{"method":"x",` + envelope + `}`, `"7"`, "", RepeatedKey},
		{`{` + envelope + `,"\u006dethod":"x"}`, `"7"`, "", RepeatedKey},
		{`{` + envelope + `,"params":1,"params":1}`, `"7"`, "", RepeatedKey},
		{`{"é":1,"\u00e9":1,` + envelope + `}`, `"7"`, "", RepeatedKey},
		{`{` + unknownFields(20) + `"f15":1,` + envelope + `}`, `"7"`, "", RepeatedKey},
		{`{` + unknownFields(20) + `"f1":1,` + envelope + `}`, `"7"`, "", RepeatedKey},
		{`{"type":"res","id":"7","method":"m"}`, `"7"`, "", BadType},
		{`{"type":["req"],"id":"7","method":"m"}`, `"7"`, "", BadType},
		{`{"type":"req","id":7,"method":"m"}`, "", "", BadID},
		{`{"type":"req","id":"7","method":["m"]}`, `"7"`, "", BadMethod},
		{`{"type":"req","id":"7","Method":"m"}`, `"7"`, "", BadMethod},
		{withParams("\"\xc0\xa2\""), `"7"`, "", NotUTF8},
		{"{\"type\":\"req\",\"id\":\"\xff\",\"method\":\"m\"}", "", "", NotUTF8},
		{withParams(nested(1000)), `"7"`, "", TooDeep},
	}
	for _, params := range []string{
		`null`, `true`, `false`, `-0`, `0.5e-10`, `1E+999`, `""`, `"é 日本 😀 \u0000` + "\x7f" + `"`, `{ }`, `[ ]`, `[[],{},[{"a":[]}]]`,
		`{"method":"x","method":"y","type":"res"}`, `"\",\"method\":\"x"`, `"` + strings.Repeat(`abcdefghi\n`, 9) + `"`, nested(999),
	} {
		cases = append(cases, scanCase{withParams(params), `"7"`, "m", ""})
	}
	for _, params := range []string{
		``, `nul`, `True`, `01`, `-`, `1.`, `.5`, `1e`, `+1`, `0x1`, `NaN`, `'a'`, `"\x41"`, `"\u12g4"`, `"\u12"`, "\"a\nb\"", "\"0123456789\x1f\"",
		`[1,]`, `[,1]`, `[1 2]`, `[}`, `{]`, `{"a"}`, `{"a":}`, `{a:1}`, `{"a":1,}`, `{"a":1]`, `[[]`, "\u00a01", "\v1", `/**/1`,
	} {
		cases = append(cases, scanCase{withParams(params), `"7"`, "", BadSyntax})
	}
	return cases
}

func TestScanWhereverTheMessageIsCut(t *testing.T) {
	for _, c := range scanCases() {
		text := []byte(c.text)
		messages := []Message{{text}, slices.Collect(slices.Chunk(text, 1))}
		for cut := range min(len(text), 150) {
			messages = append(messages, Message{text[:cut], nil, text[cut:]})
		}
		for _, m := range messages {
			var r Request
			if fault := r.Scan(m); fault != c.fault || string(r.ID) != c.id || string(r.Method) != c.method {
				t.Fatalf("%.200q: got %q, id %s, method %q; want %q, %s, %q", m, fault, r.ID, r.Method, c.fault, c.id, c.method)
			}
		}
	}
}

// Long strings take a faster path, in blocks and windows of several sizes.
func TestScanSeesEveryByteOfALongString(t *testing.T) {
	const length = 2000
	for odd, want := range map[string]Fault{"\x00": BadSyntax, "\x1f": BadSyntax, `"`: BadSyntax, `\`: BadSyntax, "\x80": NotUTF8, `\"`: "", `","`: "", "é": "", " ": ""} {
		for at := range length {
			text := withParams(`["` + strings.Repeat("x", at) + odd + strings.Repeat("x", length-at) + `"]`)
			if fault := new(Request).Scan(Message{[]byte(text)}); fault != want {
				t.Fatalf("%q at %d: got %q, want %q", odd, at, fault, want)
			}
		}
	}
}

func TestEnvelopeBounds(t *testing.T) {
	long := strings.Repeat("x", 64<<10)
	for _, text := range []string{
		`{"type":"req","id":"` + long + `","method":"m"}`, `{"type":"req","id":"7","method":"` + long + `"}`,
		`{"` + long + `":1,` + envelope + `}`, `{` + unknownFields(4097) + envelope + `}`,
	} {
		if fault := new(Request).Scan(Message{[]byte(text)}); fault != TooLarge {
			t.Errorf("%.40s: got %q", text, fault)
		}
	}
}

func TestScanDoesNotAllocate(t *testing.T) {
	text := []byte(
		`{"traceparent":"x","expectedProfileId":"é","type":"req","id":"7","\u006dethod":"st\u0061tus","params":{"a":["` + strings.Repeat(
			"é",
			999,
		) + `"]}}`,
	)
	m, r := Message{text[:501], text[501:]}, new(Request)
	if n := testing.AllocsPerRun(10, func() { r.Scan(m) }); n != 0 || string(r.Method) != "status" {
		t.Errorf("%v allocations, method %q", n, r.Method)
	}
}

// reference reads an envelope with encoding/json, as tokens so that names stay exact.
func reference(text []byte) (fields map[string]json.RawMessage, ok bool) {
	decoder := json.NewDecoder(bytes.NewReader(text))
	if first, _ := decoder.Token(); !json.Valid(text) || !utf8.Valid(text) || first != json.Delim('{') {
		return nil, false
	}
	for fields = map[string]json.RawMessage{}; decoder.More(); {
		name, _ := decoder.Token()
		var value json.RawMessage
		if decoder.Decode(&value) != nil || fields[name.(string)] != nil {
			return nil, false
		}
		fields[name.(string)] = value
	}
	isString := func(name string) bool { return bytes.HasPrefix(fields[name], []byte(`"`)) }
	return fields, unquote(fields["type"]) == "req" && isString("id") && isString("method")
}

func unquote(raw []byte) (s string) {
	_ = json.Unmarshal(raw, &s) // what is no string stays empty
	return s
}

func FuzzScan(f *testing.F) {
	for _, c := range scanCases() {
		f.Add([]byte(c.text), uint16(len(c.text)))
	}
	f.Add([]byte(withParams(`"`+strings.Repeat("plain é ", 60)+`"`)), uint16(400))
	f.Fuzz(func(t *testing.T, text []byte, piece uint16) {
		var r Request
		m := Message(slices.Collect(slices.Chunk(text, int(piece)+1)))
		fault := r.Scan(m)
		if answer := AppendError(nil, r.ID, &Error{Code: InvalidRequest, Message: fault.Message()}); !json.Valid(answer) ||
			!utf8.Valid(answer) {
			t.Fatalf("the answer would be %q", answer)
		}
		// encoding/json reads every lone surrogate as U+FFFD, and JSON.parse does not.
		surrogates := bytes.Contains(bytes.ToLower(text), []byte(`\ud`))
		fields, ok := reference(text)
		switch {
		case fault == TooDeep || fault == TooLarge:
		case fault != "" && ok:
			t.Fatalf("refused as %s", fault)
		case fault != "":
		case !ok && (!surrogates || !json.Valid(text)):
			t.Fatal("accepted")
		case !ok:
		case !bytes.Equal(r.ID, fields["id"]) || !bytes.Equal(r.Params(m), fields["params"]):
			t.Fatalf("id %s, params %s", r.ID, r.Params(m))
		case string(r.Method) != unquote(fields["method"]) && (!surrogates || utf8.Valid(r.Method)):
			t.Fatalf("method %q", r.Method)
		}
	})
}

func BenchmarkScan(b *testing.B) {
	for name, params := range map[string]string{
		"256B":      `{"text":"` + strings.Repeat("x", 200) + `"}`,
		"1MiB":      `{"text":"` + strings.Repeat("x", 1<<20) + `"}`,
		"日本語":       `"` + strings.Repeat("日本語", 100_000) + `"`,
		"prose":     `"` + strings.Repeat(`A line of text, with \"quotes\" and an é in it.\n`, 20_000) + `"`,
		"structure": `[` + strings.Repeat(`{"name":"value","n":12345,"ok":true},`, 20_000) + `0]`,
	} {
		b.Run(name, func(b *testing.B) {
			m, r := Message{[]byte(withParams(params))}, new(Request)
			b.SetBytes(int64(m.Len()))
			for b.Loop() {
				if r.Scan(m) != "" {
					b.Fatal("refused")
				}
			}
		})
	}
}

// BenchmarkWorstShapes feeds what a stranger can reach the costliest messages
// known, at two sizes. Linear scanning shows as the same MB/s for both.
func BenchmarkWorstShapes(b *testing.B) {
	fill := func(unit string, size int) string { return strings.Repeat(unit, size/len(unit)) }
	for name, shape := range map[string]func(size int) string{
		"ordinary": func(n int) string { return withParams(`[` + fill(`{"name":"value","n":1},`, n) + `0]`) },
		"long escaped names, then short ones": func(n int) (text string) {
			for i := range 8 {
				text += fmt.Sprintf(`"\n%s%d":0,`, fill("x", min(n/16, 60_000)), i)
			}
			return `{` + text + unknownFields(min(n/20, 4000)) + envelope + `}`
		},
		"names that differ at their ends": func(n int) (text string) {
			for i := range 60 {
				text += fmt.Sprintf(`"%s%02d":0,`, fill("x", n/60), i)
			}
			return `{` + text + envelope + `}`
		},
		"repeated fields": func(n int) string { return `{` + fill(`"\u0069d":0,`, n) + envelope + `}` },
		"deep nesting":    func(n int) string { return withParams(`[` + fill(nested(998)+",", n) + `0]`) },
		"escapes":         func(n int) string { return withParams(`"` + fill(fill("x", 72)+`\n`, n) + `"`) },
		"many params":     func(n int) string { return withParams(`{` + fill(`"\n":0,`, n) + `"a":0}`) },
		"many scopes":     func(n int) string { return withParams(`{"scopes":[` + fill(`"a",`, n) + `"a"]}`) },
		"empty fragments": nil,
	} {
		for _, size := range []int{60_000, 600_000} {
			b.Run(fmt.Sprint(name, "/", size), func(b *testing.B) {
				b.SetBytes(int64(size))
				if shape == nil {
					stream := []byte("\x01\x80mask" + fill("\x00\x80mask", size))
					for b.Loop() {
						_ = (&Decoder{Masked: true}).Decode(stream, func(*Part) error { return nil })
					}
					return
				}
				m, r := Message(slices.Collect(slices.Chunk([]byte(shape(size)), 4000))), new(Request)
				for b.Loop() {
					if r.Scan(m) == "" {
						r.Params(m)
					}
				}
			})
		}
	}
}

// Decoding a long name allocates, so allocations count how often that is done.
func TestLongNamesAreDecodedOnce(t *testing.T) {
	allocations := func(name string) float64 {
		m := Message{[]byte(`{"` + name + `":0,` + unknownFields(4000) + envelope + `}`)}
		return testing.AllocsPerRun(3, func() { new(Request).Scan(m) })
	}
	if short, long := allocations("x"), allocations(`\n`+strings.Repeat("x", 3000)); long > short+50 {
		t.Errorf("%v allocations with a short name, and %v with a long one", short, long)
	}
}
