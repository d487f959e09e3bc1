package rawjson

import (
	"bytes"
	"encoding/json"
	"reflect"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"
)

func TestObject(t *testing.T) {
	o := Value(` {"a":1,"\u0061":2,"A":[ "x" , "\u0079" ],"\ud800\n":{},"n":[1,"x"]} `).Object()
	if o.Get("a").Int() != 2 || !slices.Equal(o.Get("A").Texts(), []string{"x", "y"}) || o.Get("n").Texts() != nil ||
		o.Get("a").IsArray() {
		t.Errorf("read as %q", o)
	}
	if got := o.With("a", String("\x01\xff")).
		Without("A", "n").Value(); string(got) != `{"a":"\u0001�","a":"\u0001�","\ud800\n":{}}` {
		t.Errorf("written as %s", got)
	}
	for _, text := range []string{``, `null`, `[]`, `{"a":1`, `{}{}`} {
		if Value(text).Object() != nil {
			t.Errorf("%s is an object", text)
		}
	}
}

// rewritten takes v apart, all the way down, and puts it together again.
func rewritten(v Value) Value {
	if o := v.Object(); o != nil {
		for i := range o {
			o[i].Value = rewritten(o[i].Value)
		}
		return o.Value()
	}
	if items := slices.Collect(v.Items()); v.IsArray() {
		for i := range items {
			items[i] = rewritten(items[i])
		}
		return Array(items)
	}
	if v.IsString() {
		return String(v.Text())
	}
	return v
}

func FuzzValue(f *testing.F) {
	f.Add([]byte(`{"a":[1, {"b":"\u00e9\ud83d\ude00\ud800\t"},[]],"\u0061":null,"c":-1e3}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		isObject := json.Valid(text) && bytes.TrimLeft(text, " \t\r\n")[0] == '{'
		if read := Value(text).Object() != nil; read != isObject && len(text) < maxDepth {
			t.Fatalf("read as an object: %v", read)
		} else if !read || !utf8.Valid(text) {
			return
		}
		var want, got any
		again := rewritten(text)
		if json.Unmarshal(text, &want) == nil &&
			(json.Unmarshal(again, &got) != nil || !reflect.DeepEqual(got, want) || !utf8.Valid(again)) {
			t.Fatalf("rewritten as %s", again)
		}
	})
}

func TestNextSpecialFindsEveryByteAtEveryPlace(t *testing.T) {
	for c := range 256 {
		for at := range 2*blockSize + 1 {
			b := bytes.Repeat([]byte{'a', 0xdc, 0xa2, ']', '#'}, 26)
			b[at] = byte(c)
			wantEnd, wantMask := 2*blockSize, uint64(0)
			if (c < ' ' || c == '"' || c == '\\') && at < 2*blockSize {
				wantEnd, wantMask = (at/blockSize+1)*blockSize, 1<<(at%blockSize)
			}
			for _, find := range []func([]byte) (int, uint64){nextSpecial, nextSpecialInGo} {
				if end, mask := find(b); end != wantEnd || mask != wantMask {
					t.Fatalf("byte %#x at %d: got %d, %#x", c, at, end, mask)
				}
			}
		}
	}
}

func BenchmarkNextSpecial(b *testing.B) {
	text := bytes.Repeat([]byte("plain text"), 3200)
	for name, find := range map[string]func([]byte) (int, uint64){"native": nextSpecial, "go": nextSpecialInGo} {
		b.Run(name, func(b *testing.B) {
			for b.SetBytes(int64(len(text))); b.Loop(); {
				find(text)
			}
		})
	}
}

// TestLongStringsWithEscapes puts each awkward piece at each offset of prose, which is
// scanned a block at a time.
func TestLongStringsWithEscapes(t *testing.T) {
	for _, awkward := range []string{`"`, `\`, `\\`, `\\"`, `\\\"`, `\\n`, `\"`, `\t`, `\x`, `\u00e9`, `\u00g9`, "\x1f", "\n", "\\\n", `n"`, `","b":"`} {
		for offset := range 300 {
			for _, tail := range []int{0, 70, 200} {
				text := []byte(`{"a":"\n` + strings.Repeat("é", offset/2) + strings.Repeat("x", offset%2) + awkward + strings.Repeat(`a\"\n`, tail/5) + `"}`)
				var want map[string]json.RawMessage
				err := json.Unmarshal(text, &want)
				if got := Value(text).Object(); (got != nil) != (err == nil) || string(got.Get("a")) != string(want["a"]) {
					t.Fatalf("%s: got %s", text, got.Get("a"))
				}
			}
		}
	}
}

func TestPiecesShareOnlyLargeValues(t *testing.T) {
	large := `"` + strings.Repeat("x", 200) + `"`
	original := Value(`{"ok":true,"text":` + large + `,"n":1}`)
	alone := original.Object().Pieces()
	nested := original.Object().PiecesWith("params", original.Object())
	copy(original, bytes.ToUpper(original))

	members := `"ok":true,"text":` + strings.ToUpper(large) + `,"n":1`
	if got := string(alone.Join()); got != `{`+members+`}` {
		t.Errorf("Pieces gives %s", got)
	}
	if got := string(nested.Join()); got != `{`+members+`,"params":{`+members+`}}` {
		t.Errorf("PiecesWith gives %s", got)
	}
}
