package sqlite

import (
	"encoding/hex"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/dbadapter/sqlite/internal/sqlitec"
)

// affinity is what a column converts values to. Each is a type name that has it.
type affinity string

const (
	affinityNone    affinity = ""
	affinityInteger affinity = "INT"
	affinityText    affinity = "TEXT"
	affinityReal    affinity = "REAL"
	affinityNumeric affinity = "NUMERIC"
)

func containsAny(s string, parts ...string) bool {
	return slices.ContainsFunc(parts, func(part string) bool { return strings.Contains(s, part) })
}

// affinityOf follows section 3.1 of SQLite's "Datatypes".
func affinityOf(declared string, strict bool) affinity {
	declared = foldName(declared)
	switch {
	case containsAny(declared, "int"):
		return affinityInteger
	case containsAny(declared, "char", "clob", "text"):
		return affinityText
	case declared == "" || containsAny(declared, "blob") || strict && declared == "any":
		return affinityNone
	case containsAny(declared, "real", "floa", "doub"):
		return affinityReal
	}
	return affinityNumeric
}

var (
	numberPattern = regexp.MustCompile(`^[\s\v]*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?[\s\v]*$`)
	sizePattern   = regexp.MustCompile(`\(\s*(\d{1,9})\s*(?:,\s*(\d{1,9})\s*)?\)`)
	typePattern   = regexp.MustCompile(`^([A-Za-z_]\w*(?:\s+[A-Za-z_]\w*)*)\s*(?:\(\s*[+-]?\d+\s*(?:,\s*[+-]?\d+\s*)?\))?$`)
)

// classByWord classes a declared type by its first word.
var classByWord = map[string]dbadapter.Class{
	"bool": dbadapter.ClassBool, "boolean": dbadapter.ClassBool,
	"datetime": dbadapter.ClassTimestamp, "timestamp": dbadapter.ClassTimestamp,
	"timestamptz": dbadapter.ClassInstant,
	"date":        dbadapter.ClassDate,
	"time":        dbadapter.ClassTime,
	"uuid":        dbadapter.ClassUUID, "guid": dbadapter.ClassUUID,
	"json": dbadapter.ClassJSON, "jsonb": dbadapter.ClassJSON,
	"numeric": dbadapter.ClassDecimal, "decimal": dbadapter.ClassDecimal,
	"other": dbadapter.ClassOther,
	"bytea": dbadapter.ClassBlob, "binary": dbadapter.ClassBlob, "varbinary": dbadapter.ClassBlob,
	// These have "int" in them by chance.
	"interval": dbadapter.ClassAny, "point": dbadapter.ClassAny,
}

func classOf(declared string) dbadapter.Class {
	declared = strings.Join(strings.Fields(foldName(declared)), " ")
	word, _, _ := strings.Cut(strings.ReplaceAll(declared, "(", " "), " ")
	if class, ok := classByWord[word]; ok {
		if class == dbadapter.ClassTimestamp && containsAny(declared, "with time zone") {
			return dbadapter.ClassInstant
		}
		return class
	}
	switch a := affinityOf(declared, false); {
	case a == affinityInteger:
		return dbadapter.ClassInteger
	case a == affinityText:
		return dbadapter.ClassText
	case a == affinityReal:
		return dbadapter.ClassFloat
	case containsAny(declared, "blob"):
		return dbadapter.ClassBlob
	}
	return dbadapter.ClassAny
}

// classify sets a column's class, size and scale from its declared type.
func classify(c *dbadapter.Column) {
	var first, second int
	if m := sizePattern.FindStringSubmatch(c.Type); m != nil {
		first, _ = strconv.Atoi(m[1])
		second, _ = strconv.Atoi(m[2])
	}
	c.Class = classOf(c.Type)
	switch c.Class {
	case dbadapter.ClassInteger, dbadapter.ClassFloat:
		c.Size = 8 // whatever was declared
	case dbadapter.ClassText:
		c.Size = first
	case dbadapter.ClassDecimal:
		c.Size, c.Scale = first, second
	case dbadapter.ClassTime, dbadapter.ClassTimestamp, dbadapter.ClassInstant:
		c.Scale = first
	}
}

// isPlainType reports whether text is a type name and nothing more.
func isPlainType(text string) bool {
	m := typePattern.FindStringSubmatch(text)
	return m != nil && !slices.ContainsFunc(strings.Fields(foldName(m[1])), func(word string) bool {
		return word != "with" && word != "without" && sqlitec.IsKeyword(word)
	})
}

// typeByClass has types that classOf maps back, and whose affinity leaves the
// class's values alone.
var typeByClass = map[dbadapter.Class]string{
	dbadapter.ClassInteger: "BIGINT", dbadapter.ClassFloat: "DOUBLE", dbadapter.ClassDecimal: "DECIMAL TEXT",
	dbadapter.ClassBool: "BOOLEAN", dbadapter.ClassText: "TEXT", dbadapter.ClassBlob: "BLOB",
	dbadapter.ClassUUID: "UUID TEXT", dbadapter.ClassJSON: "JSON TEXT", dbadapter.ClassOther: "OTHER TEXT",
	dbadapter.ClassDate: "DATE", dbadapter.ClassTime: "TIME",
	dbadapter.ClassTimestamp: "TIMESTAMP", dbadapter.ClassInstant: "TIMESTAMPTZ",
}

// exactDigits is how many decimal digits survive in a float.
const exactDigits = 15

// typeFor declares a column of another engine.
func typeFor(c *dbadapter.Column) string {
	switch {
	case c.Size <= 0:
	case c.Class == dbadapter.ClassInteger && c.Size < 8:
		return "INT"
	case c.Class == dbadapter.ClassText:
		return fmt.Sprintf("VARCHAR(%d)", c.Size)
	case c.Class == dbadapter.ClassDecimal && c.Scale >= 0 && c.Size <= exactDigits:
		return fmt.Sprintf("DECIMAL(%d,%d)", c.Size, c.Scale)
	case c.Class == dbadapter.ClassDecimal && c.Scale >= 0:
		return fmt.Sprintf("DECIMAL TEXT(%d,%d)", c.Size, c.Scale)
	}
	return typeByClass[c.Class]
}

// foldOf reports false for a collation that is not built in.
func foldOf(collation string) (dbadapter.Fold, bool) {
	switch foldName(collation) {
	case "nocase":
		return dbadapter.FoldASCII, true
	case "rtrim":
		return dbadapter.FoldSpaces, true
	}
	return dbadapter.FoldNone, foldName(collation) == "binary"
}

func collate(f dbadapter.Fold) string {
	switch f {
	case dbadapter.FoldASCII, dbadapter.FoldCase:
		return " COLLATE NOCASE"
	case dbadapter.FoldSpaces:
		return " COLLATE RTRIM"
	}
	return " COLLATE BINARY"
}

// randomUUID makes a UUID of version 4.
const randomUUID = `lower(hex(randomblob(4)) || '-' || hex(randomblob(2)) || '-4' || substr(hex(randomblob(2)), 2) || '-' || ` +
	`substr('89ab', 1 + (random() & 3), 1) || substr(hex(randomblob(2)), 2) || '-' || hex(randomblob(6)))`

// defaultByExpression is keyed by folded SQL without spaces.
var defaultByExpression = map[string]dbadapter.Default{
	"current_timestamp": {Kind: dbadapter.DefaultNow}, "datetime('now')": {Kind: dbadapter.DefaultNow},
	"current_date": {Kind: dbadapter.DefaultToday}, "date('now')": {Kind: dbadapter.DefaultToday},
	"current_time": {Kind: dbadapter.DefaultTime}, "time('now')": {Kind: dbadapter.DefaultTime},
	"true": {Kind: dbadapter.DefaultNumber, Text: "1"}, "false": {Kind: dbadapter.DefaultNumber, Text: "0"},

	strings.ReplaceAll(randomUUID, " ", ""): {Kind: dbadapter.DefaultUUID},
}

// parseDefault reports false for a default that a dbadapter.Default cannot state.
func parseDefault(sql string) (*dbadapter.Default, bool) {
	tokens := tokenize(sql)
	for len(tokens) > 2 && tokens[0].is("(") && tokens[len(tokens)-1].is(")") {
		tokens = tokens[1 : len(tokens)-1]
	}
	compact := foldName(join(tokens, "", func(_ int, t token) string { return t.text }))
	if known, ok := defaultByExpression[compact]; ok {
		return &known, true
	}
	switch {
	case compact == "" || compact == "null":
		return nil, true
	case numberPattern.MatchString(compact):
		return &dbadapter.Default{Kind: dbadapter.DefaultNumber, Text: strings.TrimPrefix(compact, "+")}, true
	case len(tokens) == 1 && (compact[0] == '\'' || compact[0] == '"'):
		return &dbadapter.Default{Kind: dbadapter.DefaultText, Text: tokens[0].unquoted()}, true
	case len(tokens) == 2 && tokens[0].is("x"):
		return &dbadapter.Default{Kind: dbadapter.DefaultBlob, Text: foldName(tokens[1].unquoted())}, true
	}
	return nil, false
}

// defaultSQL reports false for a default that is malformed or unknown.
func defaultSQL(d *dbadapter.Default) (string, bool) {
	switch d.Kind {
	case dbadapter.DefaultNumber:
		return d.Text, numberPattern.MatchString(d.Text)
	case dbadapter.DefaultText:
		return "'" + strings.ReplaceAll(d.Text, "'", "''") + "'", !strings.Contains(d.Text, "\x00")
	case dbadapter.DefaultBlob:
		_, err := hex.DecodeString(d.Text)
		return "x'" + d.Text + "'", err == nil
	case dbadapter.DefaultNow:
		return "CURRENT_TIMESTAMP", true
	case dbadapter.DefaultToday:
		return "CURRENT_DATE", true
	case dbadapter.DefaultTime:
		return "CURRENT_TIME", true
	case dbadapter.DefaultUUID:
		return "(" + randomUUID + ")", true
	}
	return "", false
}
