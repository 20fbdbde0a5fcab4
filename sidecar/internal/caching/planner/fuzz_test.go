package planner

import (
	"encoding/csv"
	"fmt"
	"reflect"
	"strings"
	"testing"
)

func FuzzTraces(f *testing.F) {
	header := strings.Join(fileColumns, ",") + "\n"
	f.Add(header + "catalog,1.5s,read,remote,sku-17,240,38ms\n\"a,b\",-2s,write,local,7,0,0\n")
	f.Add("\ufeffTitle\rKey;Table;At;Op;Where;Bytes;Delay;Note\r1; t;1s;READ;Local;8.0;0;x\r;;;\r")
	f.Add("\xff\xfe" + strings.Join(strings.Split(header+"t,0,write,local,k,1,0\n", ""), "\x00") + "\x00")
	f.Fuzz(func(t *testing.T, text string) {
		traces, err := ReadTraces(strings.NewReader(text))
		if err != nil {
			return
		}
		op, where := map[bool]string{false: "read", true: "write"}, map[bool]string{false: "local", true: "remote"}
		records := [][]string{fileColumns}
		for table, events := range traces {
			if strings.Contains(table, "\r\n") {
				return // CSV reads that as a line feed
			}
			for _, e := range events {
				records = append(records, []string{table, e.At.String(), op[e.Write], where[e.Remote], fmt.Sprint(e.Key), fmt.Sprint(e.Bytes), e.Delay.String()})
			}
		}
		var file strings.Builder
		if err := csv.NewWriter(&file).WriteAll(records); err != nil {
			t.Fatal(err)
		}
		if again, err := ReadTraces(strings.NewReader(file.String())); err != nil || !reflect.DeepEqual(again, traces) {
			t.Fatalf("%+v came back as %+v: %v", traces, again, err)
		}
	})
}
