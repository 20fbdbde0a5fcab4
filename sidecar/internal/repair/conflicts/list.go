package conflicts

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/admin/web"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// position is where the next page of a listing starts: at a cursor in one table's conflicts,
// or in its parked rows. Clients get it as an opaque string.
type position struct {
	Table  string `json:"t"`
	Parked bool   `json:"p"`
	Cursor []byte `json:"c"`
}

// pageRows is the number of entries at which a page of a listing ends.
const pageRows = 1000

func list(ctx context.Context, c *core.Core, table, after string) (page api.Conflicts, err error) {
	var from position
	if text, err := base64.RawURLEncoding.DecodeString(after); err != nil || after != "" && json.Unmarshal(text, &from) != nil {
		return page, web.Refuse(http.StatusBadRequest, errors.New("after must be the value of next in an earlier answer"))
	}
	err = c.Do(ctx, func(s *core.Session) error {
		tables := s.UserTables()
		if table != "" {
			t, err := s.FindTable(table)
			if err != nil {
				return web.Refuse(http.StatusNotFound, err)
			}
			tables = []*store.Table{t}
		}
		registry, err := members.All(s.Store())
		if err == nil {
			page, err = readPage(s.Store(), registry, tables, from)
		}
		return err
	})
	return page, err
}

func readPage(s *store.Store, registry []members.Member, tables []*store.Table, at position) (api.Conflicts, error) {
	page := api.Conflicts{Conflicts: []api.Conflict{}, Parked: []api.Parked{}}
	for _, t := range tables {
		if t.Name() > at.Table {
			at = position{Table: t.Name()}
		}
		for more := t.Name() == at.Table; more; {
			if len(page.Conflicts)+len(page.Parked) >= pageRows {
				text, err := json.Marshal(at)
				page.Next = base64.RawURLEncoding.EncodeToString(text)
				return page, err
			}
			next, err := readSome(s, registry, t, at, &page)
			if err != nil {
				return page, err
			}
			at.Cursor = []byte(next)
			if next == "" {
				at.Parked, more = true, !at.Parked && t.Parked() > 0
			}
		}
	}
	return page, nil
}

func readSome(s *store.Store, registry []members.Member, t *store.Table, at position, page *api.Conflicts) (next string, err error) {
	describe := func(row store.VersionedRow) api.Write {
		w := api.Write{Key: core.NamedKey(t, row.Key), Row: core.NamedRow(t, row), Deleted: len(row.Row) == 0}
		if !row.Version.IsBaseline() {
			w.Node, w.Time = members.Author(registry, row.Version.Origin), time.UnixMicro(row.Version.Stamp).UTC()
		}
		return w
	}
	if at.Parked {
		rows, next, err := s.Rows().Parked(t, string(at.Cursor))
		for _, h := range rows {
			page.Parked = append(page.Parked, api.Parked{Table: t.Def().Name, Reason: h.Reason, Write: describe(h.VersionedRow)})
		}
		return next, err
	}
	found, next, err := s.Conflicts().List(t, string(at.Cursor))
	for _, c := range found {
		page.Conflicts = append(page.Conflicts, api.Conflict{
			ID: c.ID, Table: t.Def().Name, Kind: string(c.Kind), Found: time.UnixMicro(c.Time).UTC(),
			Loser: describe(c.Loser), Winner: describe(c.Winner), Differ: differing(t, c.Loser, c.Winner),
		})
	}
	return next, err
}

// differing names the columns in which a loser's value differs from the winner's. Two engines'
// ways to store one value do not count as a difference.
func differing(t *store.Table, loser, winner store.VersionedRow) (names []string) {
	won, match := winner.Values(), winner.Layout.Match(loser.Layout)
	for j, field := range core.NamedRow(t, loser) {
		if i := match[j]; i >= 0 && i < len(won) {
			mine, theirs := &loser.Layout.Columns[j], &winner.Layout.Columns[i]
			a, b := field.Value, won[i]
			if mine.Engine != theirs.Engine {
				class := dbadapter.JointClass(&mine.Column, &theirs.Column)
				a, b = dbadapter.Canonical(a, class), dbadapter.Canonical(b, class)
			}
			if slices.Equal(dbadapter.NewRow(a), dbadapter.NewRow(b)) {
				continue
			}
		}
		names = append(names, field.Name)
	}
	return names
}
