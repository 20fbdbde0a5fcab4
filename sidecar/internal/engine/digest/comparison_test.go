package digest

import (
	"testing"

	"github.com/rowcast/rowcast/dbadapter"
)

func TestBothEndsLearnWhichKeysDiffer(t *testing.T) {
	leader, answerer := NewComparison(Leading, DepthMax, nil), NewComparison(Answering, DepthMax, nil)
	leader.Add([]Row{{Key: "equal", Hash: 1}, {Key: "changed", Hash: 2}, {Key: "missing", Hash: 3}})
	answerer.Add([]Row{{Key: "changed", Hash: 4}, {Key: "equal", Hash: 1}})
	for !leader.Done() {
		sums, _ := leader.Next()
		if _, again := leader.Next(); again {
			t.Fatal("the leader sent more sums before it had an answer")
		}
		if err := answerer.Receive(sums); err != nil {
			t.Fatal(err)
		}
		bits, _ := answerer.Next()
		if err := leader.Receive(bits); err != nil {
			t.Fatal(err)
		}
	}
	for _, end := range []*Comparison{leader, answerer} {
		for key, want := range map[dbadapter.Key]bool{"equal": false, "changed": true, "missing": true} {
			if !end.Done() || end.Differs(key) != want {
				t.Errorf("role %d, key %q: done %v, differs %v", end.role, key, end.Done(), end.Differs(key))
			}
		}
	}
}
