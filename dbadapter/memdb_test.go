package dbadapter_test

import (
	"errors"
	"testing"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/dbadapter/internal/adaptertest"
	"github.com/rowcast/rowcast/internal/memdb"
)

func TestMemdbConforms(t *testing.T) {
	for _, engine := range []dbadapter.Engine{dbadapter.SQLite, dbadapter.Postgres} {
		t.Run(string(engine), func(t *testing.T) {
			adaptertest.Run(t, func(*testing.T) adaptertest.Subject {
				store := memdb.New(engine, func() int64 { return time.Now().UnixMicro() })
				return adaptertest.Subject{Open: store.Open, App: memoryApp{store}}
			})
		})
	}
}

type memoryApp struct{ store *memdb.Store }

func (a memoryApp) Transact(mode adaptertest.Mode, writes ...adaptertest.Write) error {
	var steps []memdb.Write
	for _, w := range writes {
		steps = append(steps, memdb.Write{Table: w.Table.Name, Key: w.Table.KeyOf(w.Key), Row: dbadapter.NewRow(w.Row...)})
	}
	if mode != adaptertest.Rollback {
		return a.store.Transact(steps...)
	}
	if a.store.Transact(append(steps, memdb.Write{Table: "missing"})...) == nil {
		return errors.New("a transaction with a bad write committed")
	}
	return nil
}

func (a memoryApp) Rows(t *dbadapter.Table) ([]dbadapter.Row, error) {
	return a.store.Rows(t.Name), nil
}
