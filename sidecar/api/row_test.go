package api

import (
	"encoding/json"
	"math"
	"slices"
	"testing"

	"github.com/rowcast/rowcast/dbadapter"
)

func FuzzRowJSON(f *testing.F) {
	f.Add([]byte(`{"a":1,"b":-0.0,"c":"x\n","d":null,"e":{"base64":""},"f":{"text_base64":"/w=="},"g":{"float":"NaN"}}`))
	f.Add([]byte(dbadapter.NewRow(dbadapter.FloatValue(1e21), dbadapter.TextValue("\xff"), dbadapter.IntValue(math.MinInt64))))
	same := func(a, b Field) bool { return a.Name == b.Name && a.Literal() == b.Literal() }
	f.Fuzz(func(t *testing.T, data []byte) {
		var row, again Row
		if json.Unmarshal(data, &row) != nil {
			row = nil
			for _, v := range dbadapter.Row(data).Values(nil) {
				row = append(row, Field{Name: "c", Value: v})
			}
		}
		text, err := json.Marshal(row)
		if err == nil {
			err = json.Unmarshal(text, &again)
		}
		if err != nil || !slices.EqualFunc(row, again, same) {
			t.Fatalf("%v came back from %s as %v: %v", row, text, again, err)
		}
	})
}
