package ledger

import (
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
)

// Overlay is a set of ledger entries that have not been written to the database yet. A nil value means
// that the entry is deleted.
type Overlay map[string][]byte

// View reads the ledger as it will be once two overlays have been written to it. That lets the store
// record a drain in memory, and take the database's write lock only later.
type View struct {
	// Reader reads the ledger as the database has it.
	Reader dbadapter.Reader
	// Pending has the entries that earlier work left to be flushed. Written has those that were put
	// through this view, and takes precedence.
	Pending, Written Overlay
}

// Put sets an entry in Written. A nil value deletes the entry.
func (l *View) Put(key string, value []byte) { l.Written[key] = value }

func (l *View) overlaid(key string) (value []byte, ok bool) {
	value, ok = l.Written[key]
	if !ok {
		value, ok = l.Pending[key]
	}
	return value, ok
}

// Get visits each key that has an entry, in no fixed order, with the key's index. visit must not keep
// or change the value.
func (l *View) Get(keys []string, visit func(i int, value []byte) error) (err error) {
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
	if readErr := l.Reader.Get(missing, func(i int, value []byte) {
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

// Scan returns about limit entries with from <= key < to, in order; the overlays may add or remove
// some. next is the from for the next call, and equals to once there are no more.
func (l *View) Scan(from, to string, limit int) (entries []dbadapter.Entry, next string, err error) {
	read, size, last := 0, 0, ""
	err = l.Reader.Range(from, to, limit, func(key string, value []byte) bool {
		read++
		size += len(value)
		last = strings.Clone(key)
		if _, hidden := l.overlaid(key); !hidden {
			entries = append(entries, dbadapter.Entry{Key: last, Value: slices.Clone(value)})
		}
		return size < scanBytesMax
	})
	next = to
	if read == limit || size >= scanBytesMax {
		next = last + "\x00"
	}
	for key, value := range l.Pending {
		if _, hidden := l.Written[key]; !hidden && value != nil && from <= key && key < next {
			entries = append(entries, dbadapter.Entry{Key: key, Value: value})
		}
	}
	for key, value := range l.Written {
		if value != nil && from <= key && key < next {
			entries = append(entries, dbadapter.Entry{Key: key, Value: value})
		}
	}
	SortEntries(entries)
	return entries, next, err
}

// Each visits the entries with from <= key < to, until visit says to stop.
func (l *View) Each(from, to string, visit func(e dbadapter.Entry) (more bool, err error)) error {
	for from < to {
		entries, next, err := l.Scan(from, to, 1024)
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

// Unflushed lists the entries of both overlays, deletions included. They are in key order, because the
// database's index takes them fastest that way.
func (l *View) Unflushed() []dbadapter.Entry {
	entries := make([]dbadapter.Entry, 0, len(l.Pending)+len(l.Written))
	for key, value := range l.Pending {
		if _, hidden := l.Written[key]; !hidden {
			entries = append(entries, dbadapter.Entry{Key: key, Value: value})
		}
	}
	for key, value := range l.Written {
		entries = append(entries, dbadapter.Entry{Key: key, Value: value})
	}
	SortEntries(entries)
	return entries
}

// SortEntries sorts entries by key.
func SortEntries(entries []dbadapter.Entry) {
	slices.SortFunc(entries, func(a, b dbadapter.Entry) int { return strings.Compare(a.Key, b.Key) })
}
