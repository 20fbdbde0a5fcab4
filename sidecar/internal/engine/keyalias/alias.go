package keyalias

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
)

// This file stores and looks up aliases, and derives a local key where no alias is needed.

// An alias is a ledger entry whose key is 'a', the table's number, one of these directions, and the
// key to be translated. These bytes are stored, so they must not change.
const (
	// toCluster leads from a local key to the cluster key that it stands for.
	toCluster = 'c'
	// toLocal leads the other way. It is needed only where the local key cannot be derived from the
	// cluster key. For example, a NOCASE column sends the row 'Ann' under the key 'ann', and a
	// case-sensitive column stores it under 'Ann'.
	toLocal = 'l'

	longestKey = 1900 // a longer one is hashed, to fit a ledger key
)

func entryName(table uint32, direction byte, key dbadapter.Key) string {
	name := append(binary.BigEndian.AppendUint32([]byte{'a'}, table), direction)
	if len(key) <= longestKey {
		return string(name) + string(key)
	}
	sum := sha256.Sum256([]byte(key))
	return string(name) + "\xff" + string(sum[:]) // no Key starts with that byte
}

// hasAliases reports whether a table may have aliases. It reads the ledger only the first time.
func (r reader) hasAliases(table uint32) (bool, error) {
	aliased, known := r.aliased[table]
	if known {
		return aliased, nil
	}
	found := false
	err := r.Range(entryName(table, 0, ""), entryName(table, 0xff, ""), 1, func(string, []byte) bool {
		found = true
		return false
	})
	if err == nil {
		r.aliased[table] = found
	}
	return found, err
}

// lookUp visits the aliases that keys have in one direction.
func (r reader) lookUp(t *dbadapter.Table, direction byte, keys []dbadapter.Key, visit func(i int, alias dbadapter.Key)) error {
	if aliased, err := r.hasAliases(t.Number); !aliased || len(keys) == 0 {
		return err
	}
	names := make([]string, len(keys))
	for i, key := range keys {
		names[i] = entryName(t.Number, direction, key)
	}
	return r.Get(names, func(i int, alias []byte) { visit(i, dbadapter.Key(alias)) })
}

// owners returns the cluster keys of local keys.
func (r reader) owners(t *dbadapter.Table, locals []dbadapter.Key) ([]dbadapter.Key, error) {
	owners := slices.Clone(locals)
	err := r.lookUp(t, toCluster, locals, func(i int, key dbadapter.Key) { owners[i] = key })
	return owners, err
}

// locals returns the local keys where the rows of cluster keys are, or would be.
func (r reader) locals(t *dbadapter.Table, keys []dbadapter.Key) ([]dbadapter.Key, error) {
	locals := make([]dbadapter.Key, len(keys))
	for i, key := range keys {
		locals[i] = derive(t, key)
	}
	var aliases []dbadapter.Key
	var indexes []int
	err := r.lookUp(t, toLocal, keys, func(i int, local dbadapter.Key) {
		aliases, indexes = append(aliases, local), append(indexes, i)
	})
	if err != nil || len(aliases) == 0 {
		return locals, err
	}
	// An alias to a local key counts only while its row exists. Once that row is deleted, the application
	// may insert another under the derived key.
	err = r.Reader.Fetch(t, aliases, func(i int, _ dbadapter.Row) bool {
		locals[indexes[i]] = aliases[i]
		return true
	})
	return locals, err
}

// own translates cluster keys to local keys, and leaves out those whose local key stands for another
// cluster key. indexes gives the position in keys of each one that remains. It is nil if no key needed
// translating.
func (r reader) own(t *dbadapter.Table, keys []dbadapter.Key) (locals []dbadapter.Key, indexes []int, err error) {
	if plain, err := r.allLocal(t, keys); plain || err != nil {
		return keys, nil, err
	}
	all, err := r.locals(t, keys)
	if err != nil {
		return nil, nil, err
	}
	owners, err := r.owners(t, all)
	indexes = make([]int, 0, len(keys))
	for i, owner := range owners {
		if owner == keys[i] {
			locals, indexes = append(locals, all[i]), append(indexes, i)
		}
	}
	return locals, indexes, err
}

// allLocal reports whether every one of the cluster keys is also its own local key.
func (r reader) allLocal(t *dbadapter.Table, keys []dbadapter.Key) (bool, error) {
	if aliased, err := r.hasAliases(t.Number); aliased || err != nil {
		return false, err
	}
	return !slices.ContainsFunc(keys, func(key dbadapter.Key) bool { return derive(t, key) != key }), nil
}

// derive spells a cluster key as t would store it. It allocates nothing if the spelling is the same.
func derive(t *dbadapter.Table, key dbadapter.Key) dbadapter.Key {
	var space [128]byte
	rest := dbadapter.Row(append(space[:0], key...))
	if !rest.Holds(len(t.Key)) {
		return key
	}
	for _, c := range t.Key {
		var v dbadapter.Value
		v, rest, _ = rest.Next()
		if !plain(t.Engine, &t.Columns[c], v.Kind) {
			return translateKey(t, key)
		}
	}
	return key
}

// plain reports whether a value of this kind is sure to be unchanged, both when the column stores it
// and when it becomes part of a Key.
func plain(engine dbadapter.Engine, c *dbadapter.Column, kind dbadapter.Kind) bool {
	switch kind {
	case dbadapter.Int:
		return c.Class == dbadapter.ClassInteger
	case dbadapter.Text:
		return c.Class == dbadapter.ClassText && c.Fold == dbadapter.FoldNone
	}
	return kind == dbadapter.Blob && (engine == dbadapter.SQLite || c.Class == dbadapter.ClassBlob)
}

func translateKey(t *dbadapter.Table, key dbadapter.Key) dbadapter.Key {
	values := key.Values(nil)
	for i, v := range values {
		values[i] = stored(t, i, v)
	}
	return t.KeyOf(values)
}

// stored is what the ith column of the key would store for v. A value that cannot be translated is
// returned as it is, for the adapter to judge: it may be one of the database's own, such as a NaN.
func stored(t *dbadapter.Table, i int, v dbadapter.Value) dbadapter.Value {
	if translated, err := dbadapter.Translate(v, &dbadapter.Column{}, &t.Columns[t.Key[i]], t.Engine); err == nil {
		return translated
	}
	return v
}

func same(a, b dbadapter.Value) bool {
	return a.Kind == b.Kind && a.Int == b.Int && a.Float == b.Float && bytes.Equal(a.Bytes, b.Bytes)
}
