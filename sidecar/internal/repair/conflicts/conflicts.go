// Package conflicts is the API of the conflict log. It lists the rows that lost a conflict or
// are parked, and lets a person restore a losing row or dismiss its entry.
package conflicts

import (
	"fmt"
	"net/http"
	"strings"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/admin/web"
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
