package postgres

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/dbadapter"
)

// FuzzText gives one text to each reader of what the server prints.
func FuzzText(f *testing.F) {
	for _, text := range []string{
		`{1,NULL,"a \"b\\",""}{2}`, `\x00ff`, "t", "-1.50e3", "NaN", "2024-02-29 10:00:00.5+01", "now()",
		"'it''s'::character varying(9)", `'\x01'::bytea`, "0123456789abcdef0123456789abcdef",
	} {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		checkArray(t, text)
		if mark := text[:len(text)/32*32]; len(mark) > 0 && !bytes.Equal(unreadAfter(text).mark(), mark) {
			t.Errorf("the mark came back as %x", unreadAfter(text).mark())
		}
		for _, name := range []string{"int8", "float4", "float8", "numeric", "text", "bool", "bytea", "uuid", "date", "time", "timestamptz", "money"} {
			c := column{TypeSchema: "pg_catalog", TypeName: name, Typmod: -1, Expression: string(text)}
			c.classify()
			if v, ok := c.parse(bytes.Clone(text)); ok && c.misfit(v) == "" {
				if again := c.decode(c.encode(nil, v)[4:]); !bytes.Equal(dbadapter.NewRow(again), dbadapter.NewRow(v)) && len(text) > 0 {
					t.Errorf("%s: %+v came back as %+v", name, v, again)
				}
			}
			if d := c.Default; d != nil && d.Kind == dbadapter.DefaultNumber && !numberPattern.MatchString(d.Text) {
				t.Errorf("%s: the default %q passes for a number", name, d.Text)
			}
		}
		quoted := "'" + strings.ReplaceAll(string(text), "'", "''") + "'::text"
		if d := parseDefault(quoted, dbadapter.ClassText); d == nil || d.Text != string(text) {
			t.Errorf("the default %s came back as %+v", quoted, d)
		}
	})
}

func checkArray(t *testing.T, text []byte) {
	elements, rest, ok := parseArray(nil, bytes.Clone(text))
	if len(elements) > len(text) || !bytes.HasSuffix(text, rest) {
		t.Errorf("got %d elements, and %q is left", len(elements), rest)
	}
	if !ok {
		elements = [][]byte{nil, append([]byte{}, text...)}
	}
	printed := make([]string, len(elements))
	for i, e := range elements {
		printed[i] = "NULL"
		if e != nil {
			printed[i] = `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(string(e)) + `"`
		}
	}
	again, rest, ok := parseArray(nil, []byte("{"+strings.Join(printed, ",")+"}"))
	if !ok || len(rest) > 0 || !slices.EqualFunc(elements, again, func(a, b []byte) bool { return bytes.Equal(a, b) && (a == nil) == (b == nil) }) {
		t.Errorf("%q came back as %q", elements, again)
	}
}
