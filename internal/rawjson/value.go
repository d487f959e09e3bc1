package rawjson

import (
	"bytes"
	"iter"
	"math"
	"slices"
	"strconv"
	"strings"
)

// A Value is one JSON value as it was written, or nil for none. Reading it as
// another type than it has gives the zero value. Results share its memory.
type Value []byte

// An Object is an object's members, in their order. A name may repeat, and as
// in JSON.parse the last one counts.
type Object []Member

// A Member has its name decoded and its value unread.
type Member struct {
	Name  []byte
	Value Value
}

// Object returns the members of v. It is nil unless v is exactly one object.
func (v Value) Object() Object { return v.ObjectUpTo(math.MaxInt) }

// ObjectUpTo is Object for a peer's value: it is nil too if v has over n members.
func (v Value) ObjectUpTo(n int) Object { return v.object(n, nil) }

// ObjectKnowing is Object, but passes over a copy of known without reading it.
// known must be nil, or an object that a scanner has accepted.
func (v Value) ObjectKnowing(known Value) Object { return v.object(math.MaxInt, known) }

func (v Value) object(n int, known Value) Object {
	s := Scanner{buf: v, known: known}
	if s.token() != '{' {
		return nil
	}
	members := make(Object, 0, 6)
	for f := (Field{}); s.Next(&f); {
		if len(members) == n {
			return nil
		}
		members = append(members, Member{Name: s.Text(&f.Name, nil), Value: v[f.Value.From:f.Value.To]})
	}
	if s.Fault != "" {
		return nil
	}
	return members
}

// Pick is Object with only the named members, once each. Its memory does not
// depend on how many others a peer has sent.
func (v Value) Pick(names ...string) Object {
	var spare [64]byte
	s := Scanner{buf: v}
	object := make(Object, 0, len(names))
	for f := (Field{}); s.Next(&f); {
		name := s.Text(&f.Name, spare[:])
		if i := slices.IndexFunc(names, func(n string) bool { return n == string(name) }); i >= 0 {
			object = object.With(names[i], v[f.Value.From:f.Value.To])
		}
	}
	if s.Fault != "" {
		return nil
	}
	return object
}

// Get returns the named member of v.
func (v Value) Get(name string) (member Value) {
	var spare [64]byte
	s := Scanner{buf: v}
	for f := (Field{}); s.Next(&f); {
		if string(s.Text(&f.Name, spare[:])) == name {
			member = v[f.Value.From:f.Value.To]
		}
	}
	if s.Fault != "" {
		return nil
	}
	return member
}

// Only returns the named member of an object, or nil if it has none. ok is false if v is no object, or
// if readers could disagree about that member: it is there twice, or in another letter case, or an
// object's prototype could bring it in.
func (v Value) Only(name string) (member Value, ok bool) {
	var spare [64]byte
	s := Scanner{buf: v}
	for f := (Field{}); s.Next(&f); {
		found := string(s.Text(&f.Name, spare[:]))
		if found == name && member == nil {
			member = v[f.Value.From:f.Value.To]
		} else if strings.EqualFold(found, name) || found == "__proto__" {
			return nil, false
		}
	}
	return member, s.Fault == ""
}

// IsArray reports whether v is an array.
func (v Value) IsArray() bool { return len(v) > 1 && v[0] == '[' }

// Items yields the items of an array that a scanner has accepted.
func (v Value) Items() iter.Seq[Value] {
	return func(yield func(Value) bool) {
		s := Scanner{buf: v}
		for more := s.take('['); more && s.token() != ']'; more = s.token() == ',' && s.take(',') {
			if from := s.i; !s.value() || !yield(v[from:s.i]) {
				return
			}
		}
	}
}

// IsString reports whether v is a string.
func (v Value) IsString() bool { return len(v) > 1 && v[0] == '"' }

// Unquoted returns the value of a string that a scanner has accepted.
func (v Value) Unquoted() []byte {
	if !v.IsString() {
		return nil
	}
	raw := v[1 : len(v)-1]
	if bytes.IndexByte(raw, '\\') < 0 {
		return raw
	}
	return unescape(nil, raw)
}

// Text is Unquoted as a string.
func (v Value) Text() string { return string(v.Unquoted()) }

// Texts returns the items of an array that has only strings.
func (v Value) Texts() []string {
	if !v.IsArray() {
		return nil
	}
	var all strings.Builder // one allocation: hello-ok lists hundreds of methods
	all.Grow(len(v))
	texts := make([]string, 0, bytes.Count(v, []byte(`"`))/2)
	for item := range v.Items() {
		if !item.IsString() {
			return nil
		}
		from := all.Len()
		all.Write(item.Unquoted())
		texts = append(texts, all.String()[from:])
	}
	return texts
}

// Int returns a whole number.
func (v Value) Int() int64 {
	n, err := strconv.ParseInt(string(v), 10, 64)
	if err != nil {
		return 0
	}
	return n
}

// Get returns the value of the named member, or nil.
func (o Object) Get(name string) Value {
	var last Value
	for i := range o {
		if string(o[i].Name) == name {
			last = o[i].Value
		}
	}
	return last
}

// Pick returns a new object with those of the named members that o has.
func (o Object) Pick(names ...string) Object {
	return slices.DeleteFunc(slices.Clone(o), func(m Member) bool { return !slices.Contains(names, string(m.Name)) })
}

// Without removes the named members, in place.
func (o Object) Without(names ...string) Object {
	return slices.DeleteFunc(o, func(m Member) bool { return slices.Contains(names, string(m.Name)) })
}

// With sets a member, in place. A new one goes last.
func (o Object) With(name string, value Value) Object {
	found := false
	for i, m := range o {
		if string(m.Name) == name {
			o[i].Value = value
			found = true
		}
	}
	if !found {
		o = append(o, Member{Name: []byte(name), Value: value})
	}
	return o
}

// Sorted orders the members by name, in place.
func (o Object) Sorted() Object {
	slices.SortStableFunc(o, func(a, b Member) int { return bytes.Compare(a.Name, b.Name) })
	return o
}

// IsNull reports whether v is null.
func (v Value) IsNull() bool { return string(v) == "null" }

// IsTrue reports whether v is true.
func (v Value) IsTrue() bool { return string(v) == "true" }

// Filter returns an array of the items for which keep is true.
func (v Value) Filter(keep func(item Value) bool) Value {
	var kept []Value
	for item := range v.Items() {
		if keep(item) {
			kept = append(kept, item)
		}
	}
	return Array(kept)
}
