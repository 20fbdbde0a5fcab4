package callrows

import (
	"encoding/json"
	"errors"
	"testing"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

func rowIn(column string, n int64) store.VersionedRow {
	values := dbadapter.NewRow(dbadapter.IntValue(n))
	return store.VersionedRow{
		Layout: cut.NewLayout([]cut.Column{{Column: dbadapter.Column{Name: column}}}),
		Record: cut.Record{Key: dbadapter.Key(values), Version: version.Version{Origin: 7, Seq: uint32(n), Stamp: 9}, Row: values},
	}
}

func throughJSON[T any](t *testing.T, sent T) (received T) {
	t.Helper()
	text, err := json.Marshal(sent)
	if err != nil {
		t.Fatal(err)
	}
	if err := json.Unmarshal(text, &received); err != nil {
		t.Fatal(err)
	}
	return received
}

func TestRowsOfSeveralLayoutsArriveIntact(t *testing.T) {
	sent := []store.VersionedRow{rowIn("a", 1), rowIn("a", 2), rowIn("b", 3), rowIn("a", 4)}
	usual := sent[0].Layout
	for form, decode := range map[string]func() ([]store.VersionedRow, error){
		"Rows":   func() ([]store.VersionedRow, error) { return throughJSON(t, Encode(usual, sent...)).Decode(usual) },
		"Listed": throughJSON(t, List(sent)).Decode,
	} {
		got, err := decode()
		if err != nil || len(got) != len(sent) {
			t.Fatalf("%s: %d rows, %v", form, len(got), err)
		}
		for i, want := range sent {
			if got[i].Layout.ID != want.Layout.ID || got[i].Key != want.Key || got[i].Version != want.Version || string(got[i].Row) != string(want.Row) {
				t.Errorf("%s: got %+v, want %+v", form, got[i], want)
			}
		}
	}
}

func TestMalformedRowsAreRefused(t *testing.T) {
	row := rowIn("a", 1)
	if _, err := (Rows{Encode(row.Layout, row)[0][:2]}).Decode(row.Layout); !errors.Is(err, ErrMalformed) {
		t.Errorf("a row that is cut short: %v", err)
	}
	if _, err := (Listed{Rows: []listedRow{{Layout: 0}}}).Decode(); !errors.Is(err, ErrMalformed) {
		t.Errorf("a row without a layout: %v", err)
	}
	if FromValues(row.Layout, row.Key, row.Version, nil) != nil {
		t.Error("a row without values was accepted")
	}
}
