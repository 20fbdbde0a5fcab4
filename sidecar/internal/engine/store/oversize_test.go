package store

import (
	"fmt"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/dbadapter"
)

func TestTablesOverTheLimitAreSkipped(t *testing.T) {
	var defs []*dbadapter.Table
	for i := range TablesMax + 2 {
		defs = append(defs, &dbadapter.Table{Name: fmt.Sprint("t", i), Columns: []dbadapter.Column{{Name: "id"}}, PrimaryKey: []int{0}})
	}
	defs[TablesMax+1].Number = 1 // it replicates already
	skipped := Preview(defs, func(table string) TableSettings { return TableSettings{Name: table} })
	if len(skipped) != 2 || skipped[0].Table != "t5000" || skipped[1].Table != "t4999" || !strings.Contains(skipped[0].Reason, "at most 5000") {
		t.Errorf("skipped %v, want t5000 and t4999", skipped)
	}
}
