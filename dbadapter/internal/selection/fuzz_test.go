package selection

import (
	"reflect"
	"strconv"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/dbadapter"
)

// FuzzNarrowing checks what the reuse of a wider result rests on: a bound's argument exists,
// and has no other use.
func FuzzNarrowing(f *testing.F) {
	f.Add(`SELECT a, "B" FROM s.t WHERE a = $1 AND "B" BETWEEN $2 AND $3 ORDER BY a DESC LIMIT 10;`)
	f.Add("select * from t where a<$1 and b>=$01 and c > $2")
	f.Fuzz(func(t *testing.T, sql string) {
		q := dbadapter.Query{SQL: sql, Args: make([]dbadapter.Value, 3)}
		anyColumn := func(_, _ string, _ dbadapter.Value) (int, bool) { return 0, true }
		n := Narrowing(q, anyColumn)
		uses := map[int]int{}
		for _, rest := range strings.Split(sql, "$")[1:] {
			number, _ := strconv.Atoi(rest[:len(rest)-len(strings.TrimLeft(rest, "0123456789"))])
			uses[number-1]++
		}
		for _, b := range n.Bounds {
			if b.Arg < 0 || b.Arg >= len(q.Args) || uses[b.Arg] != 1 {
				t.Fatalf("the argument of %+v is used %d times", b, uses[b.Arg])
			}
		}
		q.SQL += " OR 1 = 1"
		if !reflect.DeepEqual(Narrowing(q, anyColumn), dbadapter.Narrowing{}) {
			t.Fatalf("%q passes for a selection", q.SQL)
		}
	})
}
