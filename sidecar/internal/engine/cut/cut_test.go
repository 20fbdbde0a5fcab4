package cut

import (
	"testing"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

var layout = NewLayout([]Column{{Column: dbadapter.Column{Name: "id"}, Formerly: []string{"key"}}})

func TestFoldKeepsTheGreatestVersionWhereverItStands(t *testing.T) {
	at := func(stamp int64) *Cut {
		c := new(Cut)
		c.Delta("t").Add(layout, Record{Key: "k", Version: version.Version{Origin: 1, Stamp: stamp}})
		return c
	}
	d := Fold([]*Cut{at(1), at(3), at(2)}).Deltas[0]
	if d.Len() != 1 || d.Sections[0].Records[0].Version.Stamp != 3 {
		t.Errorf("got %+v; want stamp 3 alone", d.Sections)
	}
}

func FuzzDecodeLayout(f *testing.F) {
	f.Add(layout.Encoded)
	f.Fuzz(func(t *testing.T, encoded []byte) {
		if l, err := DecodeLayout(encoded); err == nil {
			if mine, theirs := layout.Probes(l, nil); len(l.Columns) > ColumnsMax || len(mine) > 1 || len(mine) != len(theirs) {
				t.Fatalf("%d columns match one as %v and %v", len(l.Columns), mine, theirs)
			}
		}
	})
}
