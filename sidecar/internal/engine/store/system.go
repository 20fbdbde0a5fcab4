package store

import (
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
)

// System tables are rowcast's own replicated tables: the members, the settings and the conflict
// logs. Their rows are pairs of a key and a value. They live in the ledger, and replicate like the
// user's.

// Item is a row of a system table. A nil Value erases it.
type Item struct {
	Key   string
	Value []byte
}

func itemKey(key string) dbadapter.Key {
	return dbadapter.Key(dbadapter.NewRow(dbadapter.TextValue(key)))
}

func itemOf(row dbadapter.Row) Item {
	key, row, _ := row.Next()
	value, _, _ := row.Next()
	return Item{Key: string(key.Bytes), Value: value.Bytes}
}

// SettingsTable is the table Settings. Items can read it even before the first Refresh.
func (st SystemTables) SettingsTable() *Table { return st.store.known[settingsNumber] }

// MembersTable is the table Members. Items can read it even before the first Refresh.
func (st SystemTables) MembersTable() *Table { return st.store.known[membersNumber] }

// SettingsUnder reads the items of SettingsTable whose keys start with prefix, by the rest of the key.
func (st SystemTables) SettingsUnder(prefix string) (map[string]string, error) {
	items, err := st.AllItems(st.SettingsTable())
	found := map[string]string{}
	for _, item := range items {
		if key, ok := strings.CutPrefix(item.Key, prefix); ok {
			found[key] = string(item.Value)
		}
	}
	return found, err
}

// AllItems reads a system table that is small enough to be read whole.
func (st SystemTables) AllItems(t *Table) (all []Item, err error) {
	for cursor, more := "", true; more; more = cursor != "" {
		var items []Item
		items, cursor, err = st.Items(t, cursor)
		if err != nil {
			return nil, err
		}
		all = append(all, items...)
	}
	return all, nil
}

// PutItems writes to a system table. The write replicates like any other.
func (st SystemTables) PutItems(t *Table, items []Item) error {
	if st.store.InPieces() {
		return dbadapter.ErrBusy
	}
	return st.store.read(func(w *work) error { return w.putItems(t, items) })
}

func (w *work) putItems(t *Table, items []Item) error {
	if len(items) == 0 {
		return nil
	}
	slices.SortStableFunc(items, func(a, b Item) int { return strings.Compare(a.Key, b.Key) })
	written, now := changedRows{table: t}, w.store.opts.Now().UnixMicro()
	for _, item := range slices.CompactFunc(items, func(a, b Item) bool { return a.Key == b.Key }) {
		var row dbadapter.Row
		if item.Value != nil {
			row = dbadapter.NewRow(dbadapter.TextValue(item.Key), dbadapter.BlobValue(item.Value))
		}
		key := itemKey(item.Key)
		w.Put(ledger.Key(ledger.SystemRows, t.number(), key), row)
		written.changes, written.rows = append(written.changes, change{Change: dbadapter.Change{Key: key, Time: now}}), append(written.rows, row)
	}
	return w.record(written)
}

// Items lists a system table, a page at a time. next is empty at the end.
func (st SystemTables) Items(t *Table, cursor string) (items []Item, next string, err error) {
	if t.state.Rows == 0 {
		return nil, "", nil
	}
	start := ledger.Prefix(ledger.SystemRows, t.number())
	err = st.store.read(func(w *work) (err error) {
		var entries []dbadapter.Entry
		entries, next, err = w.Scan(max(start, cursor), ledger.PrefixEnd(start), st.store.opts.Limits.Piece.Rows)
		for _, e := range entries {
			items = append(items, itemOf(e.Value))
		}
		return err
	})
	if next == ledger.PrefixEnd(start) {
		next = ""
	}
	return items, next, err
}
