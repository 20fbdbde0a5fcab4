package audit

import (
	"testing"

	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

func TestBothEndsChooseTheSameWinner(t *testing.T) {
	v := version.Version{Origin: 1, Seq: 2, Stamp: 100}
	row := func(v version.Version, trace store.Integrity, hash uint64) store.Observation {
		return store.Observation{Version: v, Integrity: trace, Bytes: 1, Hash: hash}
	}
	var baseline version.Version
	for name, c := range map[string]struct {
		kept, replaced store.Observation
		purgeFloor     int64
	}{
		"a vanished row is restored":               {row(v, store.Intact, 1), store.Observation{Version: v, Integrity: store.Altered}, 200},
		"an unseen change is a write":              {row(v, store.Altered, 1), row(v, store.Intact, 2), 0},
		"a row whose tombstone is purged goes":     {store.Observation{}, row(v, store.Intact, 1), 200},
		"unless it is later than every purge":      {row(v, store.Intact, 1), store.Observation{}, 50},
		"or has been changed since":                {row(v, store.Altered, 1), store.Observation{}, 200},
		"a baseline row is never taken as deleted": {row(baseline, store.Unknown, 1), store.Observation{}, 200},
		"the greater hash decides the rest":        {row(baseline, store.Unknown, 2), row(baseline, store.Unknown, 1), 0},
	} {
		for _, want := range []end{here, there} {
			d := difference{purgeFloor: [2]int64{c.purgeFloor, c.purgeFloor}}
			d.seen[want], d.seen[want.other()] = c.kept, c.replaced
			if d.winner() != want {
				t.Errorf("%s: end %d lost", name, want)
			}
		}
	}
}
