package ledger

import (
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
)

// Overlay is ledger entries that the database does not have yet. A nil value deletes.
type Overlay map[string][]byte

// View reads the database's ledger through two overlays.
type View struct {
	Reader dbadapter.Reader
	// Pending is what earlier work left to be flushed, and written this work's own.
	Pending, Written Overlay
}

func (l *View) Put(key string, value []byte) { l.Written[key] = value }

func (l *View) overlaid(key string) (value []byte, ok bool) {
	value, ok = l.Written[key]
	if !ok {
		value, ok = l.Pending[key]
	}
	return value, ok
}

// Get visits the entries that exist under keys. Values are only lent.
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

// Scan returns about limit entries with from <= key < to, in order, and where
// to go on from: to, once there are no more.
func (l *View) Scan(from, to string, limit int) (entries []dbadapter.Entry, next string, err error) {
	read, size, last := 0, 0, ""
	err = l.Reader.Range(from, to, limit, func(key string, value []byte) bool {
		read, size, last = read+1, size+len(value), strings.Clone(key)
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

// Unflushed lists both overlays in key order, which is the order that an index likes.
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

func SortEntries(entries []dbadapter.Entry) {
	slices.SortFunc(entries, func(a, b dbadapter.Entry) int { return strings.Compare(a.Key, b.Key) })
}
