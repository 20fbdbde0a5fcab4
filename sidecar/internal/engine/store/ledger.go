package store

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
)

// A ledger key is one of these bytes, a table's number, and then what the
// comment says. They are stored: never reuse one. Package spelling has 'a'.
const (
	keyNode       = 'n' // nothing; the number is zero
	keySync       = 's' // likewise; rewritten to make a commit wait for the disk
	keyNames      = 'l' // likewise; the names of all the database's tables
	keyTable      = 't' // nothing
	keyVector     = 'v' // an origin
	keyPage       = 'p' // a page's name
	keyJournal    = 'j' // a generation, an origin, a sequence, and a tie-breaker
	keyParked     = 'h' // a row's key
	keySpill      = 'x' // a row's key
	keyCells      = 'c' // a row's key
	keyWithheld   = 'w' // a row's key
	keyDoubted    = 'd' // a row's key
	keyPurged     = 'g' // nothing
	keyPartitions = 'q' // nothing
	keyDeferred   = 'u' // a row's key
	keyLeftOut    = 'm' // a row's key
	keyOutbox     = 'o' // a row's key
	keyRow        = 'r' // the key of a row of a system table
)

// nameBytesMax is the longest name that goes into a ledger key as it is. A
// longer one is hashed, and kept in the value.
const nameBytesMax = 255

const prefixBytes = 5

func prefix(kind byte, number uint32) string {
	return string(binary.BigEndian.AppendUint32([]byte{kind}, number))
}

func ledgerKey[Name ~string](kind byte, number uint32, name Name) string {
	var space [64]byte
	key := binary.BigEndian.AppendUint32(append(space[:0], kind), number)
	if len(name) > nameBytesMax {
		sum := sha256.Sum256([]byte(name))
		return string(append(append(key, 0xFF), sum[:]...))
	}
	return string(append(key, name...))
}

func ledgerKeys(kind byte, number uint32, keys []dbadapter.Key) []string {
	out := make([]string, len(keys))
	for i, key := range keys {
		out[i] = ledgerKey(kind, number, key)
	}
	return out
}

// prefixEnd is the least key above all that start with p.
func prefixEnd(p string) string {
	end := []byte(p)
	for end[len(end)-1] == 0xFF {
		end = end[:len(end)-1]
	}
	end[len(end)-1]++
	return string(end)
}

// overlay is ledger entries that the database does not have yet. A nil value deletes.
type overlay map[string][]byte

// ledger reads the database's ledger through two overlays.
type ledger struct {
	reader dbadapter.Reader
	// pending is what earlier work left to be flushed, and written this work's own.
	pending, written overlay
}

func (l *ledger) put(key string, value []byte) { l.written[key] = value }

func (l *ledger) overlaid(key string) (value []byte, ok bool) {
	if value, ok = l.written[key]; !ok {
		value, ok = l.pending[key]
	}
	return value, ok
}

// get visits the entries that exist under keys. Values are only lent.
func (l *ledger) get(keys []string, visit func(i int, value []byte) error) (err error) {
	var missing []string
	var indexes []int
	for i, key := range keys {
		value, ok := l.overlaid(key)
		if !ok {
			missing, indexes = append(missing, key), append(indexes, i)
		} else if value != nil && err == nil {
			err = visit(i, value)
		}
	}
	if err != nil || len(missing) == 0 {
		return err
	}
	if readErr := l.reader.Get(missing, func(i int, value []byte) {
		if err == nil {
			err = visit(indexes[i], value)
		}
	}); readErr != nil {
		return readErr
	}
	return err
}

// A scan returns at most this much at a time, whatever its limit.
const scanBytesMax = 4 << 20

// scan returns about limit entries with from <= key < to, in order, and where
// to go on from: to, once there are no more.
func (l *ledger) scan(from, to string, limit int) (entries []dbadapter.Entry, next string, err error) {
	read, size, last := 0, 0, ""
	err = l.reader.Range(from, to, limit, func(key string, value []byte) bool {
		read, size, last = read+1, size+len(value), strings.Clone(key)
		if _, hidden := l.overlaid(key); !hidden {
			entries = append(entries, dbadapter.Entry{Key: last, Value: slices.Clone(value)})
		}
		return size < scanBytesMax
	})
	if next = to; read == limit || size >= scanBytesMax {
		next = last + "\x00"
	}
	for key, value := range l.pending {
		if _, hidden := l.written[key]; !hidden && value != nil && from <= key && key < next {
			entries = append(entries, dbadapter.Entry{Key: key, Value: value})
		}
	}
	for key, value := range l.written {
		if value != nil && from <= key && key < next {
			entries = append(entries, dbadapter.Entry{Key: key, Value: value})
		}
	}
	sortEntries(entries)
	return entries, next, err
}

// each visits the entries with from <= key < to, until visit says to stop.
func (l *ledger) each(from, to string, visit func(e dbadapter.Entry) (more bool, err error)) error {
	for from < to {
		entries, next, err := l.scan(from, to, 1024)
		if err != nil {
			return err
		}
		for _, e := range entries {
			if more, err := visit(e); err != nil || !more {
				return err
			}
		}
		from = next
	}
	return nil
}

// unflushed lists both overlays in key order, which is the order that an index likes.
func (l *ledger) unflushed() []dbadapter.Entry {
	entries := make([]dbadapter.Entry, 0, len(l.pending)+len(l.written))
	for key, value := range l.pending {
		if _, hidden := l.written[key]; !hidden {
			entries = append(entries, dbadapter.Entry{Key: key, Value: value})
		}
	}
	for key, value := range l.written {
		entries = append(entries, dbadapter.Entry{Key: key, Value: value})
	}
	sortEntries(entries)
	return entries
}

func sortEntries(entries []dbadapter.Entry) {
	slices.SortFunc(entries, func(a, b dbadapter.Entry) int { return strings.Compare(a.Key, b.Key) })
}
