package store

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math"
	"slices"
	"time"

	"methodgate/authz"
	"methodgate/internal/confine/people"
	"methodgate/internal/usage/quota"
)

// Format 3 is a line that names it, and then frames. A frame is its length and its checksum, in
// four bytes each, big-endian, and then records. The checksum is the CRC-32 of the records, carried
// on from the frame before, so a frame is good only at its own position.
//
// A record is a letter and its fields. A number is a varint, a text is its length and its bytes,
// a time is in Unix seconds or 0, and an amount is tokens, billionths of a dollar, and unpriced tokens.
//
//	a  person, text, text         an [Account], and its user's name
//	d  person, quarter, amount    added to an account
//	m  person, text, text         a model, and an account that is added to the person's for that model
//	b  time                       when the store's totals begin
//	n  person, text               the name of a user or of a key
//	r  person, text               the match of a user's rule, if that goes by a group
//	f  8 bytes, day               a deduplication key, and until when it is kept
//	p  text, input, output        a model's price
//	s  lineage, and four times    the state; all that is before it is a whole store
//
// The file starts with a snapshot, whose last frame ends in the state. Each save adds one frame
// that ends in the state too. So a file that is cut anywhere after its snapshot is an older store.
//
// Format 2 is the same, without m and b.
const (
	formatVersion = 3
	formatLine    = "methodgate usage %d\n"

	maxFrameBytes = 4 << 20
	maxTextBytes  = 1024 // of a name
)

var errDamaged = errors.New("it is damaged")

func appendNumber[N ~int64 | ~int32 | ~int](b []byte, n N) []byte {
	return binary.AppendUvarint(b, uint64(n))
}

func appendText(b []byte, text string) []byte { return append(appendNumber(b, len(text)), text...) }

func appendAmount(b []byte, amount Amount) []byte {
	b = appendNumber(b, amount.Tokens)
	b = appendNumber(b, amount.Cost)
	return appendNumber(b, amount.Unpriced)
}

func appendAbout(b []byte, letter byte, person people.Person) []byte {
	return append(append(b, letter), person[:]...)
}

func appendSpending(b []byte, person people.Person, spent span) []byte {
	return appendAmount(appendNumber(appendAbout(b, 'd', person), spent.at), spent.Amount)
}

func appendModel(b []byte, person people.Person, model string, added Account) []byte {
	return appendText(appendText(appendAbout(b, 'm', person), model), string(added))
}

func appendName(b []byte, person people.Person, name string) []byte {
	return appendText(appendAbout(b, 'n', person), name)
}

func appendRule(b []byte, person people.Person, rule authz.Match) []byte {
	return appendText(appendAbout(b, 'r', person), string(rule))
}

func appendDedupKey(b []byte, dedupKey DedupKey, until int32) []byte {
	return appendNumber(binary.BigEndian.AppendUint64(append(b, 'f'), uint64(dedupKey)), until)
}

func appendPrice(b []byte, model string, price Price) []byte {
	b = appendText(append(b, 'p'), model)
	return appendNumber(appendNumber(b, price.Input), price.Output)
}

func appendState(b []byte, s state) []byte {
	b = appendNumber(append(b, 's'), s.lineage)
	for _, t := range []time.Time{s.watermark, s.imported, s.complete, s.latest} {
		b = appendNumber(b, max(t.Unix(), 0))
	}
	return b
}

// appendFrame also returns the checksum, for the next frame.
func appendFrame(b []byte, checksum uint32, records []byte) ([]byte, uint32) {
	checksum = crc32.Update(checksum, crc32.IEEETable, records)
	b = binary.BigEndian.AppendUint32(b, uint32(len(records)))
	b = binary.BigEndian.AppendUint32(b, checksum)
	return append(b, records...), checksum
}

// A decoder reads fields. After a failure it returns zeros.
type decoder struct {
	rest   []byte
	failed bool
}

func (d *decoder) fail() {
	d.failed = true
	d.rest = nil
}

func (d *decoder) number() int64 {
	n, size := binary.Uvarint(d.rest)
	if size <= 0 || n > math.MaxInt64 {
		d.fail()
		return 0
	}
	d.rest = d.rest[size:]
	return int64(n)
}

// fixed returns the next n bytes, where n is at most the size of a person.
func (d *decoder) fixed(n int) []byte {
	if n > len(d.rest) {
		d.fail()
		return make([]byte, n)
	}
	taken := d.rest[:n]
	d.rest = d.rest[n:]
	return taken
}

func (d *decoder) text() []byte {
	n := d.number()
	if n > int64(len(d.rest)) {
		d.fail()
		return nil
	}
	return d.fixed(int(n))
}

func (d *decoder) person() people.Person { return people.Person(d.fixed(len(people.Person{}))) }

func (d *decoder) amount() Amount {
	return Amount{Tokens: d.number(), Cost: quota.Money(d.number()), Unpriced: d.number()}
}

func (d *decoder) time() time.Time {
	if seconds := d.number(); seconds > 0 {
		return time.Unix(seconds, 0)
	}
	return time.Time{}
}

// A reading is a file's contents, as far as they are good.
type reading struct {
	db       *Store
	version  int
	whole    bool // the store is one that was saved
	checksum uint32
	snapshot int64 // bytes
	added    map[people.Person][]span
}

// readFrames returns errDamaged at the first bad frame, and [io.ErrUnexpectedEOF] if the last one is cut short.
func (r *reading) readFrames(in *bufio.Reader) error {
	line, _ := in.ReadSlice('\n') // what is cut short names no format
	if _, err := fmt.Sscanf(string(line), formatLine, &r.version); err != nil || r.version < 2 {
		return errDamaged
	}
	if r.version > formatVersion {
		return fmt.Errorf("it has format %d, and this methodgate reads format %d: use a newer one", r.version, formatVersion)
	}

	r.added = map[people.Person][]span{}
	defer r.addUp()
	var records []byte
	for {
		var head [8]byte
		if _, err := io.ReadFull(in, head[:]); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		size := binary.BigEndian.Uint32(head[:])
		if size == 0 || size > maxFrameBytes {
			return errDamaged
		}
		records = slices.Grow(records[:0], int(size))[:size]
		if _, err := io.ReadFull(in, records); errors.Is(err, io.EOF) {
			return io.ErrUnexpectedEOF
		} else if err != nil {
			return err
		}
		r.checksum = crc32.Update(r.checksum, crc32.IEEETable, records)
		if r.checksum != binary.BigEndian.Uint32(head[4:]) {
			return errDamaged
		}
		if !r.whole {
			r.snapshot += int64(size)
		}
		if !r.apply(records) { // which no accident does to a frame with a good checksum
			r.whole = false
			return errDamaged
		}
	}
}

func (r *reading) apply(records []byte) bool {
	db := r.db
	in := decoder{rest: records}
	for len(in.rest) > 0 {
		switch in.fixed(1)[0] {
		case 'a':
			person := in.person()
			db.put(person, Account(in.text()))
			if name := in.text(); len(name) > 0 {
				db.names[person] = string(name)
			}
		case 'd':
			person := in.person()
			r.added[person] = append(r.added[person], span{at: quarter(in.number()), Amount: in.amount()})
		case 'm':
			person := in.person()
			model := string(in.text())
			db.addToModel(person, model, Account(in.text()))
		case 'b':
			db.state.began = in.time()
		case 'n':
			person := in.person()
			db.names[person] = string(in.text())
		case 'r':
			person := in.person()
			db.setRule(person, authz.Match(in.text()))
		case 'f':
			dedupKey := DedupKey(binary.BigEndian.Uint64(in.fixed(8)))
			db.dedupKeys[dedupKey] = int32(in.number())
		case 'p':
			model := string(in.text())
			db.prices[model] = Price{Input: quota.Money(in.number()), Output: quota.Money(in.number())}
		case 's':
			began := db.state.began
			db.state = state{lineage: in.number(), watermark: in.time(), imported: in.time(), complete: in.time(), latest: in.time()}
			db.state.began = began
			r.whole = true
		default:
			in.fail()
		}
	}
	return !in.failed
}

// addUp writes each account anew only once, however much the log adds to it.
func (r *reading) addUp() {
	for person, spans := range r.added {
		r.db.put(person, accountOf(slices.AppendSeq(spans, r.db.accounts[person].spans())))
	}
	r.added = nil
}

// A snapshot is a whole file in the making.
type snapshot struct {
	text     []byte
	records  []byte // that are in no frame yet
	checksum uint32
}

// add takes the records, with one more after them.
func (s *snapshot) add(records []byte) {
	s.records = records
	if len(records) >= 64<<10 {
		s.endFrame()
	}
}

func (s *snapshot) endFrame() {
	s.text, s.checksum = appendFrame(s.text, s.checksum, s.records)
	s.records = s.records[:0]
}

// snapshotLocked returns the store as a file.
func (s *Store) snapshotLocked() *snapshot {
	made := &snapshot{text: fmt.Appendf(nil, formatLine, formatVersion)}
	for person, account := range s.accounts {
		made.add(appendText(appendText(appendAbout(made.records, 'a', person), string(account)), s.names[person]))
	}
	for person, name := range s.names {
		if s.accounts[person] == "" {
			made.add(appendName(made.records, person, name))
		}
	}
	for person, own := range s.models {
		for _, known := range own {
			made.add(appendModel(made.records, person, known.Model, known.Account))
		}
	}
	for person, rule := range s.rules {
		made.add(appendRule(made.records, person, rule))
	}
	for dedupKey, until := range s.dedupKeys {
		made.add(appendDedupKey(made.records, dedupKey, until))
	}
	for model, price := range s.prices {
		made.add(appendPrice(made.records, model, price))
	}
	made.add(appendNumber(append(made.records, 'b'), max(s.state.began.Unix(), 0)))
	made.records = appendState(made.records, s.state)
	made.endFrame()
	return made
}
