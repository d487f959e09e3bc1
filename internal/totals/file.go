package totals

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"time"

	"methodgate/internal/people"

	"go.etcd.io/bbolt"
	bbolterrors "go.etcd.io/bbolt/errors"
)

// The file is a bbolt database with one bucket. Numbers take 8 bytes, big-endian, and
// times are Unix seconds. Format 1 has these records:
//
//	"version"            1
//	"watermark"          a time
//	"a", person          the last charge's time; the hour's, day's, week's and month's tokens; the user's name
//	"c", time, call id   nothing
//	"sum"                the sum of the CRC-32 of each other record's key and value
//
// bbolt checks only its own two first pages. The sum shows a record that is changed or missing.
//
// bbolt lets one process have a file at a time. So it is open only for a transaction, which
// lets `methodgate usage` read it, and a lock on another file keeps a second sidecar out.
const (
	fileName      = "usage.db"
	formatVersion = 1

	// The name has 8 bytes, so that the bucket after it is aligned. bbolt copies a small bucket
	// that is not onto the heap, where a damaged count would read other memory with no fault.
	bucketName = "spending"

	versionKey   = "version"
	watermarkKey = "watermark"
	sumKey       = "sum"
	accountMark  = 'a'
	callMark     = 'c'

	accountBytes   = 8 * (1 + len(periods))
	maxRecordBytes = 1024 // more than an account with the longest name
)

// An Entry is one account as the file has it.
type Entry struct {
	Person people.Person
	User   string // empty for a key, and for a user who has only been to another replica
	Account
}

// Open reads the book in a folder, and makes both if they are missing. With no folder, the
// book is only in memory.
func Open(dir string, now time.Time) (*Book, error) {
	book := newBook(now)
	if dir == "" {
		return book, nil
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	lock, err := lockFile(filepath.Join(dir, "usage.lock"))
	if err != nil {
		return nil, err
	}
	book.lock = lock
	book.path = filepath.Join(dir, fileName)
	err = read(book.path, book, func(entry Entry) { book.accounts[entry.Person] = entry.Account })
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		err = book.Save() // which shows now whether it can be written
	}
	if err != nil {
		book.Close()
		return nil, err
	}
	return book, nil
}

// Read returns the accounts in a folder, whether or not a sidecar is using it.
func Read(dir string) (entries []Entry, err error) {
	err = read(filepath.Join(dir, fileName), newBook(time.Time{}), func(entry Entry) { entries = append(entries, entry) })
	return entries, err
}

var errDamaged = errors.New("it is damaged: restore it, or move it away to count again from what the gateway still has")

func read(path string, into *Book, visit func(Entry)) error {
	return transact(path, false, func(records *records) error {
		var sum uint64
		cursor := records.bucket.Cursor()
		for key, value := cursor.First(); key != nil; key, value = cursor.Next() {
			switch {
			case len(key)+len(value) > maxRecordBytes:
				return errDamaged
			case string(key) == sumKey:
				continue
			case string(key) == watermarkKey:
				into.watermark = time.Unix(number(value), 0)
			case key[0] == callMark:
				into.calls[CallID(key[9:])] = number(key[1:])
			case key[0] == accountMark:
				visit(decodeEntry(key, value))
			}
			sum += checksum(key, value)
		}
		if sum != records.sum {
			return errDamaged
		}
		return nil
	})
}

func decodeEntry(key, value []byte) Entry {
	entry := Entry{Person: people.Person(key[1:]), User: string(value[accountBytes:])}
	entry.named = entry.User != ""
	entry.last = number(value)
	for i := range entry.tokens {
		entry.tokens[i] = number(value[8*(i+1):])
	}
	return entry
}

func write(path string, changed changes) error {
	// bbolt splits pages only at the commit, and takes quadratic time over keys out of order.
	slices.SortFunc(changed.entries, func(a, b Entry) int { return bytes.Compare(a.Person[:], b.Person[:]) })
	var calls [][]byte
	for call, until := range changed.calls {
		calls = append(calls, append(appendNumber([]byte{callMark}, until), call[:]...))
	}
	slices.SortFunc(calls, bytes.Compare)

	return transact(path, true, func(records *records) error {
		for _, entry := range changed.entries {
			records.putEntry(entry)
		}
		for _, key := range calls {
			records.put(key, []byte{})
		}
		watermark := changed.watermark.Unix()
		records.put([]byte(watermarkKey), appendNumber(nil, watermark))
		var covered [][]byte
		cursor := records.bucket.Cursor()
		for key, _ := cursor.Seek([]byte{callMark}); key[0] == callMark && number(key[1:]) < watermark; key, _ = cursor.Next() {
			covered = append(covered, key)
		}
		for _, key := range covered {
			records.put(key, nil)
		}
		return records.finish()
	})
}

// create makes a new file under another name first, so that an empty one is always damage.
// Its watermark says that nothing has been counted.
func create(path string) error {
	draft := path + ".new"
	_ = os.Remove(draft) // one that cannot be removed fails below
	db, err := bbolt.Open(draft, 0o600, nil)
	if err != nil {
		return err
	}
	err = db.Update(func(tx *bbolt.Tx) error {
		bucket, err := tx.CreateBucket([]byte(bucketName))
		if err != nil {
			return err
		}
		records := records{bucket: bucket}
		records.put([]byte(versionKey), appendNumber(nil, formatVersion))
		records.put([]byte(watermarkKey), appendNumber(nil, Oldest(time.Now()).Unix()))
		return records.finish()
	})
	if err := errors.Join(err, db.Close()); err != nil {
		return err
	}
	return os.Rename(draft, path)
}

// transact opens the file for one transaction. bbolt maps it into memory, and meets
// damage with a panic or a fault.
func transact(path string, writable bool, work func(*records) error) (err error) {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	var file *os.File
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if recover() != nil {
			err = errDamaged
			unlock(file)
		}
		if _, named := errors.AsType[*fs.PathError](err); err != nil && !named {
			err = fmt.Errorf("%s: %w", path, err)
		}
	}()
	if info.Size() < 16<<10 { // less than bbolt's first four pages
		return errDamaged
	}
	options := &bbolt.Options{ReadOnly: !writable, Timeout: 10 * time.Second}
	options.OpenFile = func(name string, flag int, mode fs.FileMode) (_ *os.File, err error) {
		file, err = os.OpenFile(name, flag&^os.O_CREATE, mode)
		return file, err
	}
	db, err := bbolt.Open(path, 0o600, options)
	if errors.Is(err, bbolterrors.ErrInvalid) || errors.Is(err, bbolterrors.ErrChecksum) || errors.Is(err, bbolterrors.ErrVersionMismatch) {
		return errDamaged
	}
	if err != nil {
		return err
	}
	defer db.Close()
	run := db.View
	if writable {
		run = db.Update
	}
	return run(func(tx *bbolt.Tx) error {
		bucket := tx.Bucket([]byte(bucketName))
		if bucket == nil || tx.Size() > info.Size() {
			return errDamaged
		}
		if version := number(bucket.Get([]byte(versionKey))); version != formatVersion {
			return fmt.Errorf("it has format %d, and this methodgate reads format %d: use a newer one", version, formatVersion)
		}
		return work(&records{bucket: bucket, sum: uint64(number(bucket.Get([]byte(sumKey))))})
	})
}

// records is the bucket with its sum. It keeps the first error.
type records struct {
	bucket *bbolt.Bucket
	sum    uint64
	err    error
}

// put sets a record, or removes it if value is nil.
func (r *records) put(key, value []byte) {
	if r.err != nil {
		return
	}
	if found, old := r.bucket.Cursor().Seek(key); bytes.Equal(found, key) {
		r.sum -= checksum(key, old)
	}
	if value == nil {
		r.err = r.bucket.Delete(key)
		return
	}
	r.sum += checksum(key, value)
	r.err = r.bucket.Put(key, value)
}

func (r *records) putEntry(entry Entry) {
	key := append([]byte{accountMark}, entry.Person[:]...)
	if entry.last == 0 {
		r.put(key, nil)
		return
	}
	value := appendNumber(nil, entry.last)
	for _, tokens := range entry.tokens {
		value = appendNumber(value, tokens)
	}
	old := r.bucket.Get(key)
	if len(old) > maxRecordBytes {
		r.err = errDamaged
		return
	}
	if old != nil && entry.User == "" {
		entry.User = string(old[accountBytes:])
	}
	r.put(key, append(value, entry.User...))
}

func (r *records) finish() error {
	if r.err != nil {
		return r.err
	}
	return r.bucket.Put([]byte(sumKey), appendNumber(nil, int64(r.sum)))
}

func checksum(key, value []byte) uint64 {
	return uint64(crc32.Update(crc32.ChecksumIEEE(key), crc32.IEEETable, value))
}

func number(b []byte) int64 { return int64(binary.BigEndian.Uint64(b)) }

func appendNumber(b []byte, n int64) []byte { return binary.BigEndian.AppendUint64(b, uint64(n)) }
