package store

import (
	"encoding/binary"
	"hash/crc32"
	"hash/fnv"
	"io"
	"time"

	"methodgate/internal/confine/people"
	"methodgate/internal/usage/quota"
)

// Format 1 is a bbolt database with the one bucket "spending". Numbers take 8 bytes, big-endian,
// and times are Unix seconds. It has these records:
//
//	"version"            1
//	"watermark"          the time before which every call has been counted
//	"a", person          the last charge's time; the tokens of its hour, day, week and month in UTC; the user's name
//	"c", time, call id   a call since the watermark
//	"sum"                the sum of the CRC-32 of each other record's key and value
//
// bbolt believes its pages, and loops or faults on a damaged one. So this file walks them itself.

const (
	boltMagic   = 0xED0CDAED
	pageHeader  = 16 // its id, flags, count of elements, and count of further pages
	elementSize = 16
	branchPage  = 1
	leafPage    = 2

	format1Lineage = 1
)

func isFormat1(start []byte) bool {
	return len(start) >= pageHeader+4 && binary.LittleEndian.Uint32(start[pageHeader:]) == boltMagic
}

// A boltFile reads no more bytes than the file has, so that a loop of pages comes to an end.
type boltFile struct {
	io.ReaderAt
	pageSize int64
	left     int64
}

// readFormat1 reads a whole store, or none.
func (r *reading) readFormat1(file io.ReaderAt, size int64) error {
	bolt := &boltFile{ReaderAt: file, left: size}
	var sum, stated uint64
	visit := func(key, value []byte) bool {
		if string(key) == "sum" && len(value) == 8 {
			stated = binary.BigEndian.Uint64(value)
			return true
		}
		sum += uint64(crc32.Update(crc32.ChecksumIEEE(key), crc32.IEEETable, value))
		return r.applyFormat1(key, value)
	}
	good := bolt.walk(bolt.page(bolt.root()), 0, func(name, bucket []byte) bool {
		if string(name) != "spending" || len(bucket) < 16 {
			return false
		}
		if root := binary.LittleEndian.Uint64(bucket); root != 0 {
			return bolt.walk(bolt.page(root), 0, visit)
		}
		return bolt.walk(bucket[16:], 0, visit) // a small bucket has its page in its value
	})
	if !good || sum != stated || r.db.state.imported.IsZero() {
		return errDamaged
	}
	r.whole = true
	return nil
}

// root returns the first page of the later of the two transactions that the file's start describes, or 0.
func (f *boltFile) root() (root uint64) {
	var newest uint64
	for i := range int64(2) {
		var meta [64]byte
		if _, err := f.ReadAt(meta[:], i*f.pageSize+pageHeader); err != nil {
			break
		}
		hash := fnv.New64a()
		_, _ = hash.Write(meta[:56]) // cannot fail
		if hash.Sum64() != binary.LittleEndian.Uint64(meta[56:]) {
			break
		}
		f.pageSize = int64(binary.LittleEndian.Uint32(meta[8:]))
		if transaction := binary.LittleEndian.Uint64(meta[48:]); transaction >= newest {
			newest = transaction
			root = binary.LittleEndian.Uint64(meta[16:])
		}
	}
	return root
}

// page returns nil if there is no such page.
func (f *boltFile) page(id uint64) []byte {
	var header [pageHeader]byte
	if id < 2 || id > 1<<30 || f.pageSize < 512 || f.pageSize > 1<<20 {
		return nil
	}
	if _, err := f.ReadAt(header[:], int64(id)*f.pageSize); err != nil {
		return nil
	}
	size := (1 + int64(binary.LittleEndian.Uint32(header[12:]))) * f.pageSize
	if size > min(f.left, maxFrameBytes) {
		return nil
	}
	f.left -= size
	page := make([]byte, size)
	if _, err := f.ReadAt(page, int64(id)*f.pageSize); err != nil {
		return nil
	}
	return page
}

// walk visits the records under a page, and reports whether all were good.
func (f *boltFile) walk(page []byte, depth int, visit func(key, value []byte) bool) bool {
	const deepest = 16
	if len(page) < pageHeader || depth > deepest {
		return false
	}
	kind := binary.LittleEndian.Uint16(page[8:])
	count := int(binary.LittleEndian.Uint16(page[10:]))
	if kind != branchPage && kind != leafPage || pageHeader+count*elementSize > len(page) {
		return false
	}
	for i := range count {
		element := page[pageHeader+i*elementSize:]
		if kind == branchPage {
			if !f.walk(f.page(binary.LittleEndian.Uint64(element[8:])), depth+1, visit) {
				return false
			}
			continue
		}
		key := int64(binary.LittleEndian.Uint32(element[4:]))
		value := key + int64(binary.LittleEndian.Uint32(element[8:]))
		end := value + int64(binary.LittleEndian.Uint32(element[12:]))
		if key == value || end > int64(len(element)) || !visit(element[key:value], element[value:end]) {
			return false
		}
	}
	return true
}

func (r *reading) applyFormat1(key, value []byte) bool {
	const accountBytes = 5 * 8
	number := func(b []byte) int64 { return int64(binary.BigEndian.Uint64(b)) }
	db := r.db
	switch {
	case string(key) == "version":
		return len(value) == 8 && number(value) == 1
	case string(key) == "watermark" && len(value) == 8:
		watermark := time.Unix(number(value), 0)
		db.state = state{lineage: format1Lineage, watermark: watermark, imported: watermark, complete: watermark}
	case key[0] == 'c' && len(key) == 1+8+12:
		db.dedupKeys[DedupKey(number(key[9:]))] = dayOf(time.Unix(number(key[1:]), 0).Add(margin))
	case key[0] == 'a' && len(key) == 1+len(people.Person{}) && len(value) >= accountBytes && len(value) <= maxTextBytes:
		person := people.Person(key[1:])
		tokens := [4]int64{number(value[8:]), number(value[16:]), number(value[24:]), number(value[32:])}
		db.put(person, accountOfFormat1(time.Unix(number(value), 0), tokens))
		db.names[person] = string(value[accountBytes:])
	default:
		return false
	}
	return true
}

// accountOfFormat1 returns an account with the same total in each period. What a period has
// beyond the next shorter one goes into the last quarter before that.
func accountOfFormat1(last time.Time, tokens [4]int64) Account {
	periods := []quota.Period{quota.Hour, quota.Day, quota.Week, quota.Month}
	if quota.Week.StartIn(last, time.UTC).Before(quota.Month.StartIn(last, time.UTC)) {
		periods[2], periods[3] = periods[3], periods[2]
		tokens[2], tokens[3] = tokens[3], tokens[2]
	}
	var spans []span
	var placed int64
	at := quarterOf(last)
	for i, period := range periods {
		if tokens[i] > placed || i == 0 {
			spans = append(spans, span{at: max(at, 0), Amount: Amount{Tokens: max(tokens[i]-placed, 0)}})
			placed = max(tokens[i], 0)
		}
		at = quarterOf(period.StartIn(last, time.UTC)) - 1
	}
	return accountOf(spans)
}
