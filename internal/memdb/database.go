package memdb

import (
	"context"
	"errors"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
)

type database struct {
	store    *Store
	captured []uint32
	snapshot *snapshot
	tx       *tx
}

// enter runs the hook, which may itself crash the database.
func (d *database) enter(method string) error {
	s := d.store
	if s.db == d && s.Hook != nil {
		if err := s.Hook(method); err != nil {
			return err
		}
	}
	if s.db != d {
		return ErrClosed
	}
	if !s.installed && method != "Describe" && method != "Install" {
		return errors.New(method + " came before Install")
	}
	return nil
}

func (d *database) Engine() dbadapter.Engine { return d.store.engine }

func (d *database) Describe(context.Context) ([]*dbadapter.Table, error) {
	if err := d.enter("Describe"); err != nil {
		return nil, err
	}
	var tables []*dbadapter.Table
	for _, t := range d.store.tables {
		tables = append(tables, cloneDescription(&t.Table))
	}
	return tables, nil
}

func (d *database) Install(context.Context) error {
	if err := d.enter("Install"); err != nil {
		return err
	}
	d.store.installed = true
	return nil
}

func (d *database) Capture(_ context.Context, want *dbadapter.Table) (intact bool, err error) {
	if err := d.enter("Capture"); err != nil {
		return false, err
	}
	t := d.store.table(want.Name)
	if t == nil {
		return false, dbadapter.ErrSchemaChanged
	}
	intact = t.Number == want.Number && slices.Equal(t.Key, want.Key)
	if !intact {
		if err := d.store.recapture(t, want.Number, want.Key); err != nil {
			return false, err
		}
	}
	if !slices.Contains(d.captured, want.Number) {
		d.captured = append(d.captured, want.Number)
	}
	return intact, nil
}

func (d *database) Release(_ context.Context, number uint32) error {
	if err := d.enter("Release"); err != nil {
		return err
	}
	d.captured = slices.DeleteFunc(d.captured, func(n uint32) bool { return n == number })
	for _, t := range d.store.tables {
		if t.Number == number {
			return d.store.recapture(t, 0, t.Key)
		}
	}
	return nil
}

func (d *database) Create(_ context.Context, tables []*dbadapter.Table) (notes []string, err error) {
	if err := d.enter("Create"); err != nil {
		return nil, err
	}
	return d.store.create(tables)
}

func (d *database) Wait(ctx context.Context) (dbadapter.News, error) {
	select {
	case <-d.store.changes:
		return dbadapter.News{Changes: true}, nil
	case <-d.store.schema:
		return dbadapter.News{Schema: true}, nil
	case <-ctx.Done():
		return dbadapter.News{}, ctx.Err()
	}
}

func (d *database) Snapshot(context.Context) (dbadapter.Snapshot, error) {
	if err := d.enter("Snapshot"); err != nil {
		return nil, err
	}
	if d.snapshot != nil || d.tx != nil && d.tx.wrote {
		return nil, errors.New("a Snapshot was opened beside another, or beside a Tx that has written")
	}
	d.snapshot = &snapshot{reader{db: d, tree: d.store.committed.clone()}}
	return d.snapshot, nil
}

func (d *database) Begin(_ context.Context, durability dbadapter.Durability) (dbadapter.Tx, error) {
	if err := d.enter("Begin"); err != nil {
		return nil, err
	}
	if d.tx != nil {
		return nil, errors.New("a Tx was opened beside another")
	}
	d.tx = &tx{reader: reader{db: d, tree: d.store.committed.clone()}, durability: durability}
	if d.store.engine == dbadapter.Postgres {
		d.tx.locks = map[string]bool{}
	}
	return d.tx, nil
}

func (d *database) Close() error {
	if d.store.db == d {
		d.store.Crash()
	}
	return nil
}
