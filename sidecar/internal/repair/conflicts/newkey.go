package conflicts

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/admin/web"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/ids"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// greatestKey finds the greatest integer key in the table of a conflict, counting the losing
// row's. It reads a page at a time, so that replication goes on.
func greatestKey(ctx context.Context, c *core.Core, id string) (greatest int64, err error) {
	for cursor, more := []byte(nil), true; more && err == nil; more = cursor != nil {
		err = c.Do(ctx, func(s *core.Session) error {
			t, conflict, err := find(s, id)
			if err != nil {
				return err
			}
			def, lost := t.Def(), conflict.Loser.Key.Values(nil)
			if len(lost) != 1 || lost[0].Kind != dbadapter.Int {
				return web.Refuse(http.StatusBadRequest, fmt.Errorf("the key of table %q (%s) is not one integer; choose the new key with --key",
					def.Name, strings.Join(def.Names(def.Key), ", ")))
			}
			rows, next, err := s.Store().Rows().Scan(t, cursor)
			if err != nil {
				return err
			}
			cursor, greatest = next, max(greatest, lost[0].Int)
			for _, row := range rows {
				v, _, _ := dbadapter.Row(row.Key).Next()
				greatest = max(greatest, v.Int)
			}
			return nil
		})
	}
	return greatest, err
}

// freeKey finds the first of this node's ids that is greater than above, and that no row has
// or is known to have had.
func freeKey(s *store.Store, t *store.Table, above int64) ([]string, error) {
	for {
		id, err := ids.Above(s, above)
		if err != nil {
			return nil, err
		} else if id <= above {
			return nil, web.Refuse(http.StatusConflict, errors.New("no integer is left above the table's greatest key; choose one with --key"))
		}
		there, err := s.Rows().Lookup(t, []dbadapter.Key{t.Def().KeyOf([]dbadapter.Value{dbadapter.IntValue(id)})})
		if err != nil || there[0].Row == nil && there[0].Version.IsBaseline() {
			return []string{strconv.FormatInt(id, 10)}, err
		}
		above = id
	}
}
