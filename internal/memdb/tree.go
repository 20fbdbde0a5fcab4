package memdb

import (
	"encoding/binary"
	"strings"

	"github.com/google/btree"
)

// The prefixes of a tree's keys.
const (
	logSpace    = "c" // + serial: a change
	ledgerSpace = "l" // + key: the entry's value
	rowSpace    = "r" // + table + Key: the row
	uniqueSpace = "u" // + table + index + values: the holder's Key

	unkeyed = "\x00" // + serial: stands for the Key of a row that has none
)

// tree holds everything in one copy-on-write B-tree, so that a snapshot, a
// transaction and a backup are each a clone. Stored values are never changed.
type tree struct {
	items   *btree.BTreeG[item]
	touched map[string]bool // if not nil, gathers the keys that are written
}

type item struct {
	key   string
	value []byte
}

func newTree() tree {
	const degree = 6 // small nodes, since most writes copy theirs
	return tree{items: btree.NewG(degree, func(a, b item) bool { return a.key < b.key })}
}

func (t tree) clone() tree { return tree{items: t.items.Clone()} }

// get returns nil for a key that is absent.
func (t tree) get(key string) []byte {
	found, _ := t.items.Get(item{key: key})
	return found.value
}

// set deletes the key if value is nil.
func (t tree) set(key string, value []byte) {
	t.touch(key)
	if value == nil {
		t.items.Delete(item{key: key})
	} else {
		t.items.ReplaceOrInsert(item{key, value})
	}
}

func (t tree) touch(key string) {
	if t.touched != nil {
		t.touched[key] = true
	}
}

// each visits the keys of a space from one onwards, without their prefix.
func (t tree) each(space, from string, visit func(key string, value []byte) bool) {
	t.items.AscendGreaterOrEqual(item{key: space + from}, func(i item) bool {
		key, ok := strings.CutPrefix(i.key, space)
		return ok && visit(key, i.value)
	})
}

// clear deletes the keys of a space for as long as doomed returns true.
func (t tree) clear(space string, doomed func(key string, value []byte) bool) {
	t.clone().each(space, "", func(key string, value []byte) bool {
		if !doomed(key, value) {
			return false
		}
		t.set(space+key, nil)
		return true
	})
}

func numbered(prefix string, n uint64) string {
	return string(binary.BigEndian.AppendUint64([]byte(prefix), n))
}
