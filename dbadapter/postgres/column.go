package postgres

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"unicode/utf8"

	"github.com/rowcast/rowcast/dbadapter"
)

// column is a column, and how its values travel. A domain counts as its base type.
type column struct {
	dbadapter.Column `json:"-"`

	// From describe.sql.
	Number               int
	CatalogName          string `json:"name"`
	Required             bool   `json:"notNull"`
	Declared             string
	BaseType             string `json:"base"`
	Typmod               int
	TypeSchema, TypeName string // TypeSchema is already quoted
	Enum, Nested         bool
	OwnOperators         bool     // the type's comparisons are in TypeSchema
	EnumLabels           []string `json:"labels"`
	ASCIICase            bool     // the database's locale knows the case of no other letters
	AlwaysNumbered       bool
	Generated            bool
	Expression           string // of the default, or of a generated column
	Sequence             *sequence
	OwnedSequence        *sequence // OWNED BY a column that has no default
	InheritedDefault     string    // of its domain, or of a partition
	DefaultSource        string    // of the function that is its default

	numbering        numbering
	unusableSequence *sequence // numbers the column, but rowcast may not move it
	currency         *currency // of money that does not have two decimal places

	builtin string  // TypeName, if the type is PostgreSQL's own
	element element // in which values are sent
	digits  int     // kept after the point, or -1 for all
}

var builtinClasses = map[string]dbadapter.Class{
	"int2": dbadapter.ClassInteger, "int4": dbadapter.ClassInteger, "int8": dbadapter.ClassInteger,
	"float4": dbadapter.ClassFloat, "float8": dbadapter.ClassFloat, "numeric": dbadapter.ClassDecimal,
	"text": dbadapter.ClassText, "varchar": dbadapter.ClassText, "bpchar": dbadapter.ClassText, "name": dbadapter.ClassText,
	"bool": dbadapter.ClassBool, "bytea": dbadapter.ClassBlob, "uuid": dbadapter.ClassUUID,
	"date": dbadapter.ClassDate, "time": dbadapter.ClassTime,
	"timestamp": dbadapter.ClassTimestamp, "timestamptz": dbadapter.ClassInstant,
	"json": dbadapter.ClassJSON, "jsonb": dbadapter.ClassJSON,
}

// classify fills in what follows from the catalog's facts.
func (c *column) classify() {
	c.Column = dbadapter.Column{
		Name: c.CatalogName, Type: c.Declared, Class: dbadapter.ClassOther,
		NotNull: c.Required, Serial: c.Sequence != nil, ID: c.Number,
	}
	if c.BaseType != c.Declared {
		c.Base = c.BaseType
	}
	if c.TypeSchema == "pg_catalog" {
		c.builtin = c.TypeName
	}
	switch class, known := builtinClasses[c.builtin]; {
	case known:
		c.Class = class
	case c.Enum:
		c.Class, c.Labels = dbadapter.ClassText, c.EnumLabels
	case c.TypeName == "citext":
		c.Class, c.Fold = dbadapter.ClassText, dbadapter.FoldCase
		if c.ASCIICase {
			c.Fold = dbadapter.FoldASCII
		}
	default:
		c.ElementLabels = c.EnumLabels
	}
	c.element, c.digits = textElement, -1
	for _, e := range []element{boolElement, byteaElement, int2Element, int4Element, int8Element, float4Element, float8Element} {
		if e.name == c.builtin {
			c.element = e
		}
	}
	const header = 4 // which the modifiers of strings and decimals count
	switch c.builtin {
	case "int2", "int4", "int8", "float4", "float8":
		c.Size = int(c.builtin[len(c.builtin)-1] - '0')
	case "bpchar":
		c.Size, c.Fold = max(c.Typmod-header, 0), dbadapter.FoldSpaces
	case "varchar":
		c.Size = max(c.Typmod-header, 0)
	case "numeric":
		if modifier := c.Typmod - header; modifier >= 0 && modifier&0x400 == 0 { // else the scale is negative
			c.Size, c.Scale = modifier>>16, modifier&0x3ff
			c.digits = c.Scale
		}
	case "time", "timestamp", "timestamptz":
		c.Scale, c.digits = max(c.Typmod, 0), c.Typmod
		if c.digits < 0 {
			c.digits = 6
		}
	}
	if !c.Generated && !c.Serial {
		c.Default = parseDefault(c.Expression, c.Class)
	}
}

func (c *column) quoted() string { return quote(c.Name) }

// cast turns a value as sent into the base type. It leaves out any length or
// precision, to which a cast would cut silently where an assignment objects.
func (c *column) cast(sent string) string {
	if c.element.name == c.builtin {
		return sent
	}
	return sent + "::" + c.TypeSchema + "." + quote(c.TypeName)
}

// comparable is a value of the column's own type in a form that its operators
// take. Those of enums, unlike all others, do not take a domain.
func (c *column) comparable(value string) string {
	if c.Enum && c.Base != "" {
		return c.cast(value)
	}
	return value
}

func (c *column) operator(symbol string) string {
	if c.OwnOperators {
		return "OPERATOR(" + c.TypeSchema + "." + symbol + ")"
	}
	return symbol
}

// printsPlainly reports whether no setting changes how values print.
func (c *column) printsPlainly() bool {
	return slices.Contains([]dbadapter.Class{
		dbadapter.ClassInteger, dbadapter.ClassDecimal, dbadapter.ClassBool, dbadapter.ClassText, dbadapter.ClassUUID}, c.Class)
}

// checkedHere reports whether the server takes every key value that misfit passes.
// An enum's labels are left to the server, as there may be new ones.
func (c *column) checkedHere() bool {
	return c.element != textElement || c.Class == dbadapter.ClassText && !c.Enum || c.Class == dbadapter.ClassUUID
}

// oneSpelling reports whether values that are equal are also the same.
func (c *column) oneSpelling() bool {
	return c.Fold == dbadapter.FoldNone && !slices.Contains([]dbadapter.Class{
		dbadapter.ClassFloat, dbadapter.ClassDecimal, dbadapter.ClassJSON, dbadapter.ClassOther}, c.Class)
}

// mayRound reports whether only the server can tell if it would round a value.
func (c *column) mayRound() bool {
	return c.builtin != "" && c.Typmod >= 0 &&
		(c.Class == dbadapter.ClassOther || c.Class == dbadapter.ClassDecimal && c.digits < 0)
}

// format is the wire format in which values are read.
func (c *column) format() int16 {
	if c.element == textElement {
		return 0
	}
	return 1
}

// decode reads a value in c.format. It borrows from b.
func (c *column) decode(b []byte) dbadapter.Value {
	if b == nil {
		return dbadapter.Value{}
	}
	switch c.element.oid {
	case textElement.oid:
		if c.currency != nil {
			b = c.currency.fromDollars(b)
		}
		return dbadapter.Value{Kind: dbadapter.Text, Bytes: b}
	case byteaElement.oid:
		return dbadapter.BlobValue(b)
	case float8Element.oid:
		return dbadapter.FloatValue(math.Float64frombits(binary.BigEndian.Uint64(b)))
	case float4Element.oid:
		return dbadapter.FloatValue(float64(math.Float32frombits(binary.BigEndian.Uint32(b))))
	}
	return dbadapter.IntValue(intResult(b))
}

// parse reads a value as the capture function prints it. It may overwrite text.
func (c *column) parse(text []byte) (v dbadapter.Value, ok bool) {
	if text == nil {
		return v, true
	}
	switch c.Class {
	case dbadapter.ClassInteger:
		n, err := strconv.ParseInt(string(text), 10, 64)
		return dbadapter.IntValue(n), err == nil
	case dbadapter.ClassFloat:
		f, err := strconv.ParseFloat(string(text), 8*c.Size)
		if math.IsNaN(f) {
			f = math.Float64frombits(0x7ff8 << 48) // PostgreSQL's own NaN, which is not Go's
		}
		return dbadapter.FloatValue(f), err == nil
	case dbadapter.ClassBool:
		if string(text) == "t" {
			return dbadapter.IntValue(1), true
		}
		return dbadapter.IntValue(0), string(text) == "f"
	case dbadapter.ClassBlob:
		digits, ok := bytes.CutPrefix(text, []byte(`\x`))
		n, err := hex.Decode(text, digits)
		return dbadapter.BlobValue(text[:n]), ok && err == nil
	}
	if c.currency != nil {
		text = c.currency.fromDollars(text)
	}
	return dbadapter.Value{Kind: dbadapter.Text, Bytes: text}, true
}

// encode appends a value that misfit has passed.
func (c *column) encode(a array, v dbadapter.Value) array {
	if v.Kind == dbadapter.Null {
		return a.null()
	}
	switch c.element.oid {
	case int8Element.oid:
		return a.uint64(uint64(v.Int))
	case int4Element.oid:
		return a.uint32(uint32(v.Int))
	case int2Element.oid:
		return a.uint16(uint16(v.Int))
	case boolElement.oid:
		return append(a.length(1), byte(v.Int))
	case float8Element.oid:
		return a.uint64(math.Float64bits(asFloat(v)))
	case float4Element.oid:
		return a.uint32(math.Float32bits(float32(asFloat(v))))
	}
	if c.currency != nil {
		dollars, _ := c.currency.toDollars(v.Bytes)
		return a.bytes(dollars)
	}
	return a.bytes(asText(v))
}

func asFloat(v dbadapter.Value) float64 {
	if v.Kind == dbadapter.Int {
		return float64(v.Int)
	}
	return v.Float
}

// asText spells out the numbers that stand for decimals in a Key.
func asText(v dbadapter.Value) []byte {
	switch {
	case v.Kind == dbadapter.Int:
		return strconv.AppendInt(nil, v.Int, 10)
	case v.Kind == dbadapter.Float && math.IsInf(v.Float, 0):
		return bytes.Replace(fmt.Append(nil, v.Float), []byte("Inf"), []byte("Infinity"), 1)
	case v.Kind == dbadapter.Float:
		return strconv.AppendFloat(nil, v.Float, 'f', -1, 64)
	}
	return v.Bytes
}

// misfit says why the column cannot hold v exactly, or returns "". It leaves to
// the server only what that would reject rather than bend.
func (c *column) misfit(v dbadapter.Value) string {
	number := v.Kind == dbadapter.Int || v.Kind == dbadapter.Float
	switch {
	case v.Kind == dbadapter.Null, c.Class == dbadapter.ClassBlob && v.Kind == dbadapter.Blob:
	case c.Class == dbadapter.ClassInteger && v.Kind == dbadapter.Int:
		if spare := 64 - 8*c.Size; v.Int<<spare>>spare != v.Int {
			return "a number so large"
		}
	case c.Class == dbadapter.ClassBool && v.Kind == dbadapter.Int:
		if v.Int != 0 && v.Int != 1 {
			return "a number other than 0 and 1"
		}
	case c.Class == dbadapter.ClassFloat && number:
		f := asFloat(v)
		if v.Kind == dbadapter.Int && (f >= math.MaxInt64 || int64(f) != v.Int) || c.Size == 4 && float64(float32(f)) != f && !math.IsNaN(f) {
			return "this number without rounding it"
		}
	case c.element == textElement && (v.Kind == dbadapter.Text || number && c.Class == dbadapter.ClassDecimal):
		return c.misfitText(asText(v))
	default:
		return [...]string{"", "an integer", "a floating-point number", "text", "a blob"}[v.Kind]
	}
	return ""
}

var uuidPattern = regexp.MustCompile(`^[[:xdigit:]]{8}(-?[[:xdigit:]]{4}){3}-?[[:xdigit:]]{12}$`)

func (c *column) misfitText(text []byte) string {
	if bytes.IndexByte(text, 0) >= 0 || !utf8.Valid(text) {
		return "text that has a NUL or is not UTF-8"
	}
	switch c.Class {
	case dbadapter.ClassText:
		if c.Fold == dbadapter.FoldSpaces {
			text = bytes.TrimRight(text, " ")
		}
		if c.Size > 0 && len(text) > c.Size && utf8.RuneCount(text) > c.Size || c.builtin == "name" && len(text) > nameBytesMax {
			return "text so long"
		}
	case dbadapter.ClassUUID:
		if !uuidPattern.Match(text) {
			return "text that is no UUID"
		}
	case dbadapter.ClassDecimal:
		if c.digits >= 0 && digitsAfterPoint(text) > c.digits {
			return "this number without rounding it"
		}
	case dbadapter.ClassDate, dbadapter.ClassTime, dbadapter.ClassTimestamp, dbadapter.ClassInstant:
		return c.misfitTime(text)
	case dbadapter.ClassOther:
		if c.builtin == "char" && len(text) > 1 && text[0] != '\\' {
			return "text so long"
		}
		if c.currency != nil {
			if _, ok := c.currency.toDollars(text); !ok {
				return fmt.Sprintf("anything but an amount of %s with at most %d decimal places", c.currency.Symbol, c.currency.Places)
			}
		} else if c.builtin == "money" && digitsAfterPoint(text) > 2 {
			return "this number without rounding it"
		}
	}
	return ""
}

// misfitTime passes only ISO forms with the column's own parts: the server would
// guess at others, read "now" as its clock, and drop a time or a zone.
func (c *column) misfitTime(text []byte) string {
	if string(text) == "infinity" || string(text) == "-infinity" {
		return ""
	}
	rest := bytes.TrimSuffix(text, []byte(" BC"))
	if c.Class != dbadapter.ClassTime {
		if bytes.IndexByte(rest, '-') < 4 {
			return "text that is no ISO date"
		}
		rest = bytes.TrimLeft(rest, "0123456789-")
	}
	if c.Class != dbadapter.ClassDate {
		rest = bytes.TrimLeft(rest, " T0123456789:.")
	}
	if c.Class == dbadapter.ClassInstant {
		rest = bytes.TrimLeft(rest, "Z+-0123456789:")
	}
	if len(rest) > 0 {
		return "text that is not in its ISO form"
	}
	if c.digits >= 0 && digitsAfterPoint(text) > c.digits {
		return "this fraction of a second without rounding it"
	}
	return ""
}

// digitsAfterPoint counts the decimal places that the number in text needs.
func digitsAfterPoint(text []byte) int {
	exponent := 0
	if i := bytes.IndexAny(text, "eE"); i >= 0 {
		exponent, _ = strconv.Atoi(string(text[i+1:])) // junk is for the server to reject
		text = text[:i]
	}
	whole, fraction, _ := bytes.Cut(text, []byte("."))
	fraction = fraction[:len(fraction)-len(bytes.TrimLeft(fraction, "0123456789"))]
	places := len(bytes.TrimRight(fraction, "0"))
	if places == 0 {
		places = len(bytes.TrimRight(whole, "0")) - len(whole)
	}
	return places - exponent
}
