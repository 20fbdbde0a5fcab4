package memdb

import (
	"encoding/binary"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
)

// afterUnkeyed sorts before every Key, and after the rows that have none.
const afterUnkeyed = "\x01"

type reader struct {
	db    *database
	tree  tree
	ended bool
}

type snapshot struct{ reader }

func (s *snapshot) Close() {
	if !s.ended {
		s.ended, s.db.snapshot = true, nil
	}
}

func (r *reader) enter(method string) error {
	if r.ended {
		return ErrClosed
	}
	return r.db.enter(method)
}

func (r *reader) enterTable(method string, want *dbadapter.Table) (*table, error) {
	if err := r.enter(method); err != nil {
		return nil, err
	}
	t := r.db.store.table(want.Name)
	if t == nil || !slices.Equal(t.Key, want.Key) || want.Number != 0 && want.Number != t.Number {
		return nil, dbadapter.ErrSchemaChanged
	}
	return t, nil
}

// log does the work of a trigger. An entry is the table's number, the time and the key.
func (s *Store) log(in tree, t *table, key dbadapter.Key) {
	if t.Number == 0 {
		return
	}
	entry := binary.BigEndian.AppendUint32(make([]byte, 0, 12+len(key)), t.Number)
	entry = binary.BigEndian.AppendUint64(entry, uint64(s.clock()))
	s.serial++
	in.set(numbered(logSpace, s.serial), append(entry, key...))
}

func (r *reader) Changes(after dbadapter.Mark, limit int) (dbadapter.Log, error) {
	if err := r.enter("Changes"); err != nil {
		return dbadapter.Log{}, err
	}
	var log dbadapter.Log
	last := string(after)
	r.tree.each(logSpace, last+"\x00", func(serial string, entry []byte) bool {
		log.More = len(log.Changes) >= max(limit, 1)
		if log.More {
			return false
		}
		last = serial
		if number := binary.BigEndian.Uint32(entry); slices.Contains(r.db.captured, number) {
			at := int64(binary.BigEndian.Uint64(entry[4:]))
			log.Changes = append(log.Changes, dbadapter.Change{Table: number, Time: at, Key: dbadapter.Key(entry[12:])})
		}
		return true
	})
	log.Mark = dbadapter.Mark(last)
	return log, nil
}

func (r *reader) Fetch(want *dbadapter.Table, keys []dbadapter.Key, visit func(int, dbadapter.Row) bool) error {
	t, err := r.enterTable("Fetch", want)
	if err != nil {
		return err
	}
	for i, key := range keys {
		if row := t.row(r.tree, key); row != nil && !visit(i, slices.Clip(row)) {
			break
		}
	}
	return nil
}

func (r *reader) Scan(want *dbadapter.Table, cursor []byte, limit int, visit func(dbadapter.Key, dbadapter.Row) bool) (next []byte, err error) {
	t, err := r.enterTable("Scan", want)
	if err != nil {
		return nil, err
	}
	// A cursor is the least key that has not been visited.
	last, stopped := "", false
	r.tree.each(t.rows, max(string(cursor), afterUnkeyed), func(key string, row []byte) bool {
		if stopped || limit <= 0 {
			next = []byte(max(last+"\x00", string(cursor)))
			return false
		}
		last, stopped = key, !visit(dbadapter.Key(key), slices.Clip(row))
		limit--
		return true
	})
	return next, nil
}

func (r *reader) Count(want *dbadapter.Table, what dbadapter.Tally) (n int64, err error) {
	t, err := r.enterTable("Count", want)
	if err != nil {
		return 0, err
	}
	space := t.rows
	if what == dbadapter.Unkeyed {
		space += unkeyed
	}
	r.tree.each(space, "", func(string, []byte) bool { n++; return true })
	return n, nil
}

func (r *reader) Get(keys []string, visit func(int, []byte)) error {
	if err := r.enter("Get"); err != nil {
		return err
	}
	for i, key := range keys {
		if value := r.tree.get(ledgerSpace + key); value != nil {
			visit(i, slices.Clip(value))
		}
	}
	return nil
}

func (r *reader) Range(from, to string, limit int, visit func(string, []byte) bool) error {
	if err := r.enter("Range"); err != nil {
		return err
	}
	r.tree.each(ledgerSpace, from, func(key string, value []byte) bool {
		limit--
		return limit >= 0 && key < to && visit(key, slices.Clip(value))
	})
	return nil
}
