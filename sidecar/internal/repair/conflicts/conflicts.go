// Package conflicts shows people the rows that lost or were parked, and acts on them.
package conflicts

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/admin/web"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// Routes adds the API of the conflict log.
func Routes(server *web.Server, c *core.Core) {
	web.JSON(server, "GET /v1/conflicts", func(r *http.Request) (api.Conflicts, error) {
		return list(r.Context(), c, r.URL.Query().Get("table"), r.URL.Query().Get("after"))
	})
	web.JSON(server, "POST /v1/conflicts/{id}/restore", func(r *http.Request) (api.Restored, error) {
		return restore(r.Context(), c, r.PathValue("id"), r.URL.Query()["key"], r.URL.Query().Get("new_key") == "true")
	})
	web.JSON(server, "DELETE /v1/conflicts/{id}", func(r *http.Request) (struct{}, error) {
		return struct{}{}, c.Do(r.Context(), func(s *core.Session) error {
			t, conflict, err := find(s, r.PathValue("id"))
			if err != nil {
				return err
			}
			return s.Store().Conflicts().Dismiss(t, []string{conflict.ID})
		})
	})
}

// position is where a listing goes on: in a table's conflicts, or its parked rows.
type position struct {
	Table  string `json:"t"`
	Parked bool   `json:"p"`
	Cursor []byte `json:"c"`
}

// pageRows is the size at which a listing stops for now.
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
	describe := func(side store.VersionedRow) api.Write {
		w := api.Write{Key: core.NamedKey(t, side.Key), Row: core.NamedRow(t, side), Deleted: len(side.Row) == 0}
		if !side.Version.IsBaseline() {
			w.Node, w.Time = members.Author(registry, side.Version.Origin), time.UnixMicro(side.Version.Stamp).UTC()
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

// differing names the columns in which a loser means something else than its winner.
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

func find(s *core.Session, id string) (*store.Table, store.Conflict, error) {
	for _, t := range s.UserTables() {
		if t.Conflicts().Rows() == 0 {
			continue
		}
		if c, found, err := s.Store().Conflicts().Find(t, strings.ToLower(id)); found || err != nil {
			return t, c, err
		}
	}
	return nil, store.Conflict{}, web.Refuse(http.StatusNotFound, fmt.Errorf("the conflict log has no entry %q; rowcast conflicts lists them", id))
}

func restore(ctx context.Context, c *core.Core, id string, newKey []string, chooseKey bool) (restored api.Restored, err error) {
	var greatest int64
	if chooseKey {
		if newKey != nil {
			return restored, web.Refuse(http.StatusBadRequest, errors.New("give key or new_key, not both"))
		}
		greatest, err = greatestKey(ctx, c, id)
		if err != nil {
			return restored, err
		}
	}
	written := false
	err = c.Do(ctx, func(s *core.Session) error {
		t, conflict, err := find(s, id)
		if err != nil {
			return err
		}
		if conflict.Kind == store.LostInRebuild {
			return web.Refuse(http.StatusConflict, errors.New("no node has supplied this entry's values, so there is nothing to restore; dismiss it"))
		}
		row := conflict.Loser
		if !written && chooseKey {
			newKey, err = freeKey(s.Store(), t, greatest)
			if err != nil {
				return err
			}
		}
		if !written && newKey != nil {
			row, err = rekey(s, t, row, newKey)
			if err != nil {
				return err
			}
		}
		if !written {
			if err := s.Store().Conflicts().Overwrite(t, []store.VersionedRow{row}, store.Restored); errors.Is(err, store.ErrRefused) {
				return web.Refuse(http.StatusConflict, fmt.Errorf("%w; change what is in its way, and try again", err))
			} else if err != nil {
				return err
			}
			written, restored = true, api.Restored{Table: t.Def().Name, Key: core.NamedKey(t, row.Key)}
		}
		return s.Store().Conflicts().Dismiss(t, []string{conflict.ID})
	})
	return restored, err
}

// rekey moves a row to a key that is free.
func rekey(s *core.Session, t *store.Table, row store.VersionedRow, texts []string) (store.VersionedRow, error) {
	if t.Partial() {
		return row, web.Refuse(http.StatusConflict, fmt.Errorf(
			"this node only caches table %q, so it cannot tell which keys are free; restore the row on a node with a full copy", t.Def().Name))
	}
	key, err := core.ParseKey(t, texts)
	if err == nil && len(row.Row) == 0 {
		err = errors.New("the write that lost is a delete, which has no row to move")
	}
	if err != nil {
		return row, web.Refuse(http.StatusBadRequest, err)
	}
	values := row.Values()
	for j, column := range t.Layout().Match(row.Layout) {
		if k := slices.Index(t.Def().Key, column); k >= 0 {
			values[j] = key[k]
		}
	}
	row.Row = dbadapter.NewRow(values...)
	row.Key, err = s.RowKey(t, key)
	if err != nil {
		return row, err
	}
	there, err := s.Store().Rows().Lookup(t, []dbadapter.Key{row.Key})
	if err == nil && there[0].Row != nil {
		err = web.Refuse(http.StatusConflict, fmt.Errorf("table %q already has a row with %s; choose a free key", t.Def().Name, core.NamedKey(t, row.Key)))
	}
	return row, err
}
