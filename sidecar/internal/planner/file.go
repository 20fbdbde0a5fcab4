package planner

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/zeebo/xxh3"
)

var fileColumns = []string{"table", "at", "op", "where", "key", "bytes", "delay"}

// WriteTraces writes the traces of some tables as ReadTraces reads them.
func WriteTraces(w io.Writer, traces map[string][]Event) error {
	records := [][]string{fileColumns}
	for _, table := range slices.Sorted(maps.Keys(traces)) {
		for _, e := range traces[table] {
			op, where := "read", "local"
			if e.Write {
				op = "write"
			}
			if e.Remote {
				where = "remote"
			}
			records = append(records, []string{table, e.At.String(), op, where, strconv.FormatUint(e.Key, 10), strconv.Itoa(e.Bytes), e.Delay.String()})
		}
	}
	return csv.NewWriter(w).WriteAll(records)
}

// ReadTraces reads a trace file, and returns each table's events in order of time.
// The file is CSV with this header, and its columns are the fields of Event:
//
//	table,at,op,where,key,bytes,delay
//	catalog,1.5s,read,remote,sku-17,240,38ms
//	catalog,2s,write,remote,sku-17,244,19ms
//
// op is read or write, and where is local or remote. A key is any text.
func ReadTraces(r io.Reader) (map[string][]Event, error) {
	in := csv.NewReader(r)
	in.FieldsPerRecord = len(fileColumns)
	if header, err := in.Read(); err != nil || !slices.Equal(header, fileColumns) {
		return nil, fmt.Errorf("a trace file begins with the line %s", strings.Join(fileColumns, ","))
	}
	traces := map[string][]Event{}
	for {
		record, err := in.Read()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, err
		}
		e, err := parseEvent(record)
		if err != nil {
			line, _ := in.FieldPos(0)
			return nil, fmt.Errorf("line %d: %w", line, err)
		}
		traces[record[0]] = append(traces[record[0]], e)
	}
	for _, events := range traces {
		sortByTime(events)
	}
	return traces, nil
}

func parseEvent(record []string) (e Event, err error) {
	at, op, where, key, size, delay := record[1], record[2], record[3], record[4], record[5], record[6]
	if e.At, err = time.ParseDuration(at); err != nil {
		return e, fmt.Errorf("at is %q; write a time like 1.5s", at)
	}
	if e.Write = op == "write"; !e.Write && op != "read" {
		return e, fmt.Errorf("op is %q; write read or write", op)
	}
	if e.Remote = where == "remote"; !e.Remote && where != "local" {
		return e, fmt.Errorf("where is %q; write local or remote", where)
	}
	if e.Key, err = strconv.ParseUint(key, 10, 64); err != nil {
		e.Key = xxh3.HashString(key)
	}
	if e.Bytes, err = strconv.Atoi(size); err != nil || e.Bytes < 0 {
		return e, fmt.Errorf("bytes is %q; write the row's size as a whole number", size)
	}
	if e.Delay, err = time.ParseDuration(delay); err != nil || e.Delay < 0 {
		return e, fmt.Errorf("delay is %q; write a time like 20ms, or 0", delay)
	}
	return e, nil
}
