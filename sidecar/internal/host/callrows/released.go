package callrows

import (
	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// The audit's methods were released with two other forms of rows. Released nodes send and
// expect those, so they stay, and only this file knows how to read them. Use Rows for anything new.

// Listed is the form of audit.export: a list of layouts, and rows that refer to them by index.
type Listed struct {
	Layouts [][]byte    `json:"layouts"`
	Rows    []listedRow `json:"rows"`
}

type listedRow struct {
	Layout  int             `json:"layout"`
	Key     []byte          `json:"key"`
	Version version.Version `json:"version"`
	Row     dbadapter.Row   `json:"row,omitempty"`
}

// List puts rows in the form of audit.export.
func List(rows []store.VersionedRow) (l Listed) {
	for i, row := range rows {
		if i == 0 || row.Layout.ID != rows[i-1].Layout.ID {
			l.Layouts = append(l.Layouts, row.Layout.Encoded)
		}
		l.Rows = append(l.Rows, listedRow{len(l.Layouts) - 1, []byte(row.Key), row.Version, row.Row})
	}
	return l
}

// Decode undoes List.
func (l Listed) Decode() (rows []store.VersionedRow, err error) {
	layouts := make([]*cut.Layout, len(l.Layouts))
	for i, encoded := range l.Layouts {
		layouts[i], err = cut.DecodeLayout(encoded)
		if err != nil {
			return nil, err
		}
	}
	for _, r := range l.Rows {
		if r.Layout < 0 || r.Layout >= len(layouts) || !r.Version.Erased && len(r.Row.Values(nil)) < len(layouts[r.Layout].Columns) {
			return nil, ErrMalformed
		}
		rows = append(rows, store.VersionedRow{Layout: layouts[r.Layout], Record: cut.Record{Key: dbadapter.Key(r.Key), Version: r.Version, Row: r.Row}})
	}
	return rows, nil
}

// FromValues reads the form of audit.rows and audit.repair, which send only a row's values.
// The receiver knows the rest from earlier calls. It returns nil unless there is one value
// for each column of the layout.
func FromValues(layout *cut.Layout, key dbadapter.Key, v version.Version, values dbadapter.Row) *store.VersionedRow {
	if !values.Holds(len(layout.Columns)) {
		return nil
	}
	return &store.VersionedRow{Layout: layout, Record: cut.Record{Key: key, Version: v, Row: values}}
}
