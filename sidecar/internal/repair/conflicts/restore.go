package conflicts

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/admin/web"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// restore writes a conflict's losing row again and dismisses the entry. The row goes under its
// own key, under newKey, or with chooseKey under a free key.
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
	// Do may run its function again, and the row must be written only once.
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
