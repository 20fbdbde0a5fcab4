package dbadapter

import (
	"math"
	"strings"
	"testing"
)

// PostgresColumns and SQLiteColumns describe each type as its adapter would.
// They are exported to the tests on real engines.
var PostgresColumns = []Column{
	{Type: "smallint", Class: ClassInteger, Size: 2},
	{Type: "integer", Class: ClassInteger, Size: 4},
	{Type: "bigint", Class: ClassInteger, Size: 8},
	{Type: "real", Class: ClassFloat, Size: 4},
	{Type: "double precision", Class: ClassFloat, Size: 8},
	{Type: "numeric", Class: ClassDecimal},
	{Type: "numeric(10,2)", Class: ClassDecimal, Size: 10, Scale: 2},
	{Type: "numeric(4,0)", Class: ClassDecimal, Size: 4},
	{Type: "boolean", Class: ClassBool},
	{Type: "text", Class: ClassText},
	{Type: "character varying(3)", Class: ClassText, Size: 3},
	{Type: "character(5)", Class: ClassText, Size: 5, Fold: FoldSpaces},
	{Type: "bytea", Class: ClassBlob},
	{Type: "uuid", Class: ClassUUID},
	{Type: "date", Class: ClassDate},
	{Type: "time without time zone", Class: ClassTime},
	{Type: "timestamp without time zone", Class: ClassTimestamp},
	{Type: "timestamp(0) without time zone", Class: ClassTimestamp},
	{Type: "timestamp with time zone", Class: ClassInstant},
	{Type: "timestamp(3) with time zone", Class: ClassInstant, Scale: 3},
	{Type: "json", Class: ClassJSON},
	{Type: "jsonb", Class: ClassJSON},
	{Type: "mood", Class: ClassText, Labels: []string{"sad", "5"}},
}

var SQLiteColumns = []Column{
	{},
	{Type: "INTEGER", Class: ClassInteger},
	{Type: "REAL", Class: ClassFloat},
	{Type: "NUMERIC", Class: ClassDecimal},
	{Type: "BOOLEAN", Class: ClassBool},
	{Type: "TEXT", Class: ClassText},
	{Type: "BLOB", Class: ClassBlob},
	{Type: "UUID", Class: ClassUUID},
	{Type: "DATE", Class: ClassDate},
	{Type: "TIME", Class: ClassTime},
	{Type: "DATETIME", Class: ClassTimestamp},
	{Type: "JSON", Class: ClassJSON},
	{Type: "STRING"},
}

const (
	anID      = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"
	anInstant = "2031-01-02 03:04:05+00"
	tz        = "timestamp with time zone"
	noise     = 0.30000000000000004
)

type refused string // a part of the error

type translation struct {
	from, to string
	in, want any
}

var intoPostgres = []translation{
	{"INTEGER", "smallint", -32768, -32768},
	{"INTEGER", "smallint", 32768, refused("out of range")},
	{"INTEGER", "integer", 1 << 31, refused("out of range")},
	{"INTEGER", "bigint", "junk", refused("not a number")},
	{"INTEGER", "bigint", 1.5, refused("rounded")},
	{"INTEGER", "bigint", math.Inf(1), refused("out of range")},
	{"INTEGER", "bigint", nil, nil},
	{"TEXT", "bigint", " -5.0 ", -5},
	{"TEXT", "bigint", "9223372036854775808", refused("out of range")},
	{"REAL", "double precision", noise, noise},
	{"REAL", "double precision", 5e-324, 5e-324},
	{"REAL", "double precision", math.Inf(-1), math.Inf(-1)},
	{"INTEGER", "double precision", 1<<53 + 1, refused("rounded")},
	{"REAL", "real", 0.1, float64(float32(0.1))},
	{"REAL", "real", float64(float32(0.1)), float64(float32(0.1))},
	{"REAL", "real", noise, float64(float32(0.3))},
	{"REAL", "real", 0.123456789, refused("rounded")},
	{"REAL", "real", 1e-60, refused("rounded")},
	{"REAL", "real", -6.545186195348494e-173, refused("rounded")},
	{"REAL", "real", 1e39, refused("out of range")},
	{"NUMERIC", "numeric", noise, "0.30000000000000004"},
	{"NUMERIC", "numeric", math.Inf(1), "Infinity"},
	{"TEXT", "numeric", "-001.50e-2", "-0.0150"},
	{"TEXT", "numeric", "1e999999", refused("not a number")},
	{"NUMERIC", "numeric(10,2)", noise, "0.30"},
	{"NUMERIC", "numeric(10,2)", 0.09999999999999432, "0.10"},
	{"NUMERIC", "numeric(10,2)", 5.551115123125783e-17, "0.00"},
	{"NUMERIC", "numeric(10,2)", 99999999, "99999999.00"},
	{"NUMERIC", "numeric(10,2)", 100000000, refused("out of range")},
	{"NUMERIC", "numeric(10,2)", 0.125, refused("rounded")},
	{"NUMERIC", "numeric(10,2)", 1e-12, refused("rounded")},
	{"NUMERIC", "numeric(10,2)", 1.0 / 3, refused("rounded")},
	{"NUMERIC", "numeric(4,0)", 0.5, refused("rounded")},
	{"BOOLEAN", "boolean", 1, 1},
	{"BOOLEAN", "boolean", "TRUE", 1},
	{"BOOLEAN", "boolean", "f", 0},
	{"BOOLEAN", "boolean", 2, refused("neither true nor false")},
	{"TEXT", "text", "🙂 ", "🙂 "},
	{"TEXT", "text", "a\x00b", refused("NUL")},
	{"TEXT", "text", "\xff", refused("UTF-8")},
	{"", "text", 1.5, "1.5"},
	{"TEXT", "character varying(3)", "ééé", "ééé"},
	{"TEXT", "character varying(3)", "abc ", refused("longer than 3")},
	{"TEXT", "character(5)", "é", "é    "},
	{"TEXT", "mood", "glad", refused("labels")},
	{"BLOB", "bytea", "ab", []byte("ab")},
	{"BLOB", "bytea", []byte{}, []byte{}},
	{"BLOB", "bytea", 5, refused("not bytes")},
	{"UUID", "uuid", strings.ToUpper(anID), anID},
	{"TEXT", "uuid", strings.ReplaceAll(anID, "-", ""), anID},
	{"BLOB", "uuid", []byte("\xa0\xee\xbc\x99\x9c\x0b\x4e\xf8\xbb\x6d\x6b\xb9\xbd\x38\x0a\x11"), anID},
	{"TEXT", "uuid", "sixteen letters!", refused("not a UUID")},
	{"DATETIME", tz, "2031-01-02T03:04:05Z", anInstant},
	{"DATETIME", tz, "2031-01-02 03:04:05", anInstant},
	{"TEXT", tz, "2031-01-02 05:04:05+02:00", anInstant},
	{"TEXT", tz, "2031-01-01 21:34:05.000 -0530 XST m=+0.5", anInstant},
	{"INTEGER", tz, 1925089445, anInstant},
	{"INTEGER", tz, 1925089445000, anInstant},
	{"INTEGER", tz, 0, "1970-01-01 00:00:00+00"},
	{"REAL", tz, 1925089445.12, "2031-01-02 03:04:05.12+00"},
	{"DATETIME", tz, "2031-01-02 03:04:05.123456789+00:00", "2031-01-02 03:04:05.123456+00"},
	{"DATETIME", tz, "-infinity", "-infinity"},
	{"DATETIME", tz, "0044-03-15 12:00:00+00 BC", "0044-03-15 12:00:00+00 BC"},
	{"DATETIME", tz, 20310102, refused("not clearly a Unix time")},
	{"DATETIME", tz, 2462868.6, refused("not clearly a Unix time")},
	{"DATETIME", tz, "01/02/2031", refused("not an ISO")},
	{"DATETIME", tz, "now", refused("not an ISO")},
	{"DATETIME", tz, "2031-02-30", refused("not an ISO")},
	{"DATETIME", tz, "2031-01-02 03:04:05 EST", refused("not an ISO")},
	{"DATETIME", tz, "0001-01-01 00:00:00+01", refused("out of range")},
	{"DATETIME", "timestamp without time zone", "2031-01-02T05:04+02", "2031-01-02 03:04:00"},
	{"DATETIME", "timestamp(0) without time zone", "2031-01-02 03:04:05.5", refused("rounded")},
	{"DATETIME", "timestamp(3) with time zone", "2031-01-02 03:04:05.1234", refused("rounded")},
	{"DATE", "date", "2031-01-02T00:00:00Z", "2031-01-02"},
	{"DATE", "date", "2031-01-02 00:00:01", refused("time of day")},
	{"TIME", "time without time zone", "03:04", "03:04:00"},
	{"TIME", "time without time zone", "24:00:00.0", "24:00:00"},
	{"TIME", "time without time zone", "24:00:01", refused("not a time")},
	{"JSON", "jsonb", `{"b":1e2, "a":"\u00e9","b":[1.50,-0]}`, `{"b":1e2, "a":"\u00e9","b":[1.50,-0]}`},
	{"JSON", "jsonb", 5, "5"},
	{"JSON", "json", "{", refused("not JSON")},
}

var intoSQLite = []translation{
	{"bigint", "INTEGER", math.MinInt64, math.MinInt64},
	{"bigint", "TEXT", 5, "5"},
	{"bigint", "REAL", 5, 5.0},
	{"bigint", "REAL", math.MaxInt64, refused("rounded")},
	{"double precision", "REAL", math.NaN(), refused("NaN")},
	{"double precision", "NUMERIC", 2.0, 2},
	{"double precision", "TEXT", noise, "0.30000000000000004"},
	{"real", "REAL", 0.1, 0.1},
	{"real", "REAL", float64(float32(0.1)), 0.1},
	{"numeric", "NUMERIC", "5.00", 5},
	{"numeric", "NUMERIC", "0.99", 0.99},
	{"numeric", "REAL", "-Infinity", math.Inf(-1)},
	{"numeric", "TEXT", "5.00", "5.00"},
	{"numeric", "", "5.00", "5.00"},
	{"numeric", "NUMERIC", "0.1234567890123456789", refused("would round")},
	{"numeric", "TEXT", "NaN", refused("NaN")},
	{"text", "INTEGER", "5", 5},
	{"text", "INTEGER", "five", "five"},
	{"text", "STRING", "007", refused("into a number")},
	{"text", "NUMERIC", " 5", refused("into a number")},
	{"text", "REAL", "1e999999", refused("would round")},
	{"character(5)", "TEXT", "ab   ", "ab"},
	{"jsonb", "JSON", "1.50", 1.5},
	{tz, "DATETIME", "2031-01-02 03:04:05.12+00", "2031-01-02 03:04:05.12"},
	{tz, "TEXT", "infinity", "infinity"},
	{tz, "TEXT", "0044-03-15 12:00:00+00 BC", "0044-03-15 12:00:00+00 BC"},
	{"bytea", "TEXT", []byte{0xff}, []byte{0xff}},
}

func valueOf(x any) Value {
	switch x := x.(type) {
	case int:
		return IntValue(int64(x))
	case float64:
		return FloatValue(x)
	case string:
		return TextValue(x)
	case []byte:
		return BlobValue(x)
	}
	return Value{}
}

func typed(columns []Column, name string) *Column {
	for i := range columns {
		if columns[i].Type == name {
			return &columns[i]
		}
	}
	panic("no column of type " + name)
}

func TestTranslate(t *testing.T) {
	check := func(c translation, from, to *Column, engine Engine) {
		got, err := Translate(valueOf(c.in), from, to, engine)
		if cause, ok := c.want.(refused); ok {
			if err == nil || !strings.Contains(err.Error(), string(cause)) {
				t.Errorf("%+v: got %s, %v", c, got.excerpt(), err)
			}
		} else if err != nil || !got.same(valueOf(c.want)) {
			t.Errorf("%+v: got %s, %v", c, got.excerpt(), err)
		}
	}
	for _, c := range intoPostgres {
		check(c, typed(SQLiteColumns, c.from), typed(PostgresColumns, c.to), Postgres)
	}
	for _, c := range intoSQLite {
		check(c, typed(PostgresColumns, c.from), typed(SQLiteColumns, c.to), SQLite)
	}
}

func TestCanonicalKeepsMeaningsApart(t *testing.T) {
	for _, c := range []struct {
		class Class
		a, b  any
	}{
		{ClassFloat, noise, 0.3},
		{ClassDecimal, "12345678901234.56", "12345678901234.57"},
		{ClassDecimal, "0.3", "0.300000000000000000001"},
		{ClassDecimal, 1e-12, 0},
		{ClassInteger, 1<<53 + 1, float64(1 << 53)},
		{ClassText, "a", "a "},
		{ClassText, "", nil},
		{ClassJSON, "null", nil},
		{ClassJSON, `[1,2]`, `[2,1]`},
		{ClassJSON, `9007199254740993`, `9007199254740992`},
		{ClassInstant, "junk", "other junk"},
		{ClassInstant, anInstant, "2031-01-02 03:04:05.000001"},
		{ClassBool, 1, 2},
	} {
		if Canonical(valueOf(c.a), c.class).same(Canonical(valueOf(c.b), c.class)) {
			t.Errorf("%+v compare as equal", c)
		}
	}
}

func TestKeysAreSpelledAsSQLiteStoresThem(t *testing.T) {
	for _, c := range []translation{
		{from: "numeric", in: "5.00", want: 5},
		{from: "numeric", in: "-0.10", want: -0.1},
		{from: "numeric", in: "0.12345678901234567890", want: "0.1234567890123456789"},
		{from: "numeric", in: "NaN", want: "NaN"},
		{from: tz, in: "2031-01-02 03:04:05.12+00", want: "2031-01-02 03:04:05.12"},
		{from: "text", in: "5.00", want: "5.00"},
	} {
		table := Table{Engine: Postgres, Columns: []Column{*typed(PostgresColumns, c.from)}, Key: []int{0}}
		if got := table.KeyOf([]Value{valueOf(c.in)}); got != Key(NewRow(valueOf(c.want))) {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}

func TestCommonValuesDoNotAllocate(t *testing.T) {
	integer, text := typed(SQLiteColumns, "INTEGER"), typed(SQLiteColumns, "TEXT")
	bigint, varchar := typed(PostgresColumns, "bigint"), typed(PostgresColumns, "character varying(3)")
	n, s := IntValue(1<<40), TextValue("abc")
	if allocs := testing.AllocsPerRun(10, func() {
		Translate(n, integer, bigint, Postgres)
		Translate(n, bigint, integer, SQLite)
		Translate(s, text, varchar, Postgres)
		Translate(s, varchar, text, SQLite)
		Canonical(n, ClassInteger)
		Canonical(s, ClassText)
	}); allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
}

// SampleValues are the inputs of the tables above.
func SampleValues() (values []Value) {
	for _, table := range [][]translation{intoPostgres, intoSQLite} {
		for _, c := range table {
			values = append(values, valueOf(c.in))
		}
	}
	return values
}

// FuzzTranslate checks that a value that has crossed may cross back, and that
// Canonical has nothing to add to its own result.
func FuzzTranslate(f *testing.F) {
	for _, v := range SampleValues() {
		f.Add([]byte(NewRow(v)))
	}
	f.Fuzz(func(t *testing.T, row []byte) {
		v, _, _ := Row(row).Next()
		for _, pg := range PostgresColumns {
			for _, lite := range SQLiteColumns {
				class := JointClass(&pg, &lite)
				if class != JointClass(&lite, &pg) {
					t.Fatalf("JointClass(%s, %s) is not symmetric", pg.Type, lite.Type)
				}
				if c := Canonical(v, class); !Canonical(c, class).same(c) {
					t.Fatalf("Canonical(%s, %s) is not stable", v.excerpt(), class)
				}
				there, err := Translate(v, &lite, &pg, Postgres)
				if err != nil {
					continue
				}
				if again, err := Translate(there, &Column{}, &pg, Postgres); err != nil || !again.same(there) {
					t.Fatalf("%s takes %s as %s, and that as %s, %v", pg.Type, v.excerpt(), there.excerpt(), again.excerpt(), err)
				}
				if _, err := Translate(there, &pg, &lite, SQLite); err != nil && lite.Type == "TEXT" && v.Kind == Text && string(v.Bytes) != "NaN" {
					t.Fatalf("%s cannot come back from %s: %v", v.excerpt(), pg.Type, err)
				}
			}
		}
	})
}

func BenchmarkTranslate(b *testing.B) {
	for _, c := range []translation{
		{from: "INTEGER", to: "bigint", in: 1 << 40},
		{from: "TEXT", to: "text", in: "an ordinary name"},
		{from: "NUMERIC", to: "numeric(10,2)", in: 19.99},
		{from: "DATETIME", to: tz, in: "2031-01-02 03:04:05"},
	} {
		v, from, to := valueOf(c.in), typed(SQLiteColumns, c.from), typed(PostgresColumns, c.to)
		b.Run(c.from, func(b *testing.B) {
			for b.Loop() {
				if _, err := Translate(v, from, to, Postgres); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
