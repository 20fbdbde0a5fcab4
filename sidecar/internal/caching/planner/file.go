package planner

import (
	"bufio"
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/zeebo/xxh3"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

var fileColumns = []string{"table", "at", "op", "where", "key", "bytes", "delay"}

// ReadTraces reads a trace file, and returns each table's events in order of time.
// The file is CSV with these columns, which are the fields of Event:
//
//	table,at,op,where,key,bytes,delay
//	catalog,1.5s,read,remote,sku-17,240,38ms
//	catalog,2s,write,remote,sku-17,244,19ms
//
// op is read or write, and where is local or remote. A key is any text. The file may be
// as a spreadsheet saves it: in UTF-16, with semicolons or tabs, or with other columns too.
func ReadTraces(r io.Reader) (map[string][]Event, error) {
	text := bufio.NewReader(transform.NewReader(r, unicode.BOMOverride(transform.Nop)))
	if start, err := text.Peek(text.Size()); err != nil && err != io.EOF {
		return nil, err
	} else if !bytes.ContainsRune(start, '\n') {
		text = bufio.NewReader(returnsAsFeeds{text})
	}
	places, separator, headerLines, err := readHeader(text)
	if err != nil {
		return nil, err
	}
	in, traces := newCSV(text, separator), map[string][]Event{}
	for {
		record, err := in.Read()
		if parse, bad := errors.AsType[*csv.ParseError](err); bad {
			return nil, fmt.Errorf("line %d: %w", headerLines+parse.StartLine, parse.Err)
		} else if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, err
		} else if strings.TrimSpace(strings.Join(record, "")) == "" {
			continue
		}
		table, e, err := parseEvent(record, places)
		if err != nil {
			line, _ := in.FieldPos(0)
			return nil, fmt.Errorf("line %d: %w", headerLines+line, err)
		}
		traces[table] = append(traces[table], e)
	}
	if len(traces) == 0 {
		return nil, errors.New("it has no read or write below its header")
	}
	for _, events := range traces {
		sortByTime(events)
	}
	return traces, nil
}

// returnsAsFeeds reads a file whose lines end in a carriage return alone.
type returnsAsFeeds struct{ io.Reader }

func (r returnsAsFeeds) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	copy(p, bytes.ReplaceAll(p[:n], []byte("\r"), []byte("\n")))
	return n, err
}

func newCSV(r io.Reader, separator rune) *csv.Reader {
	in := csv.NewReader(r)
	in.Comma, in.FieldsPerRecord, in.TrimLeadingSpace = separator, -1, separator != '\t'
	return in
}

// headerLinesMax leaves room for a title above the header.
const headerLinesMax = 10

// readHeader reads up to the header, and returns where each of fileColumns is in it.
func readHeader(text *bufio.Reader) (places []int, separator rune, lines int, err error) {
	missing := fileColumns
	for err == nil && lines < headerLinesMax {
		var line []byte
		line, err = text.ReadSlice('\n')
		lines++
		for _, separator := range ",;\t|" {
			names, _ := newCSV(strings.NewReader(strings.ToLower(string(line))), separator).Read() // it need not be the header
			var places []int
			var lacks []string
			for _, column := range fileColumns {
				place := slices.IndexFunc(names, func(name string) bool { return strings.TrimSpace(name) == column })
				places = append(places, place)
				if place < 0 {
					lacks = append(lacks, column)
				}
			}
			if lacks == nil {
				return places, separator, lines, nil
			} else if len(lacks) < len(missing) {
				missing = lacks
			}
		}
	}
	if err != nil && err != io.EOF && err != bufio.ErrBufferFull {
		return nil, 0, 0, err
	}
	err = fmt.Errorf("a trace file is CSV in UTF-8, and begins with the line %s", strings.Join(fileColumns, ","))
	if len(missing) < len(fileColumns) {
		err = fmt.Errorf("its header lacks %s; %w", strings.Join(missing, ", "), err)
	}
	return nil, 0, 0, err
}

// The bounds of a file's times keep the sums of a replay from overflowing.
const (
	atMax    = 60 * 365 * 24 * time.Hour
	delayMax = time.Hour
)

func parseEvent(record []string, places []int) (table string, e Event, err error) {
	fields := make([]string, len(places))
	for i, place := range places {
		if place >= len(record) {
			return "", e, fmt.Errorf("it has no %s; give every column, with the header's separator", fileColumns[i])
		}
		fields[i] = strings.TrimSpace(record[place])
	}
	table, at, op, where, key, size, delay := fields[0], fields[1], fields[2], fields[3], fields[4], fields[5], fields[6]
	if table == "" {
		return "", e, errors.New("table is empty; name it on every line")
	} else if !utf8.ValidString(table) {
		return "", e, fmt.Errorf("table is %q, which is not UTF-8; save the file as CSV in UTF-8", table)
	}
	e.At, err = time.ParseDuration(at)
	if err != nil || e.At.Abs() > atMax {
		return "", e, fmt.Errorf("at is %q; write a time with its unit, like 1.5s, of under 60 years", at)
	}
	e.Write = strings.EqualFold(op, "write")
	if !e.Write && !strings.EqualFold(op, "read") {
		return "", e, fmt.Errorf("op is %q; write read or write", op)
	}
	e.Remote = strings.EqualFold(where, "remote")
	if !e.Remote && !strings.EqualFold(where, "local") {
		return "", e, fmt.Errorf("where is %q; write local or remote", where)
	}
	if key == "" {
		return "", e, errors.New("key is empty; give any text that identifies the row")
	}
	number, err := strconv.ParseUint(key, 10, 32)
	e.Key = uint32(number)
	if err != nil || key != strconv.FormatUint(number, 10) {
		e.Key = uint32(xxh3.HashString(key))
	}
	e.Bytes, err = strconv.Atoi(strings.TrimSuffix(size, ".0"))
	if err != nil || e.Bytes < 0 {
		return "", e, fmt.Errorf("bytes is %q; write the row's size in digits alone", size)
	}
	e.Delay, err = time.ParseDuration(delay)
	if err != nil || e.Delay < 0 || e.Delay > delayMax {
		return "", e, fmt.Errorf("delay is %q; write a time with its unit, like 20ms, of at most 1h, or 0", delay)
	}
	return table, e, nil
}
