package postgres

import (
	"cmp"
	"context"
	"go/ast"
	"go/parser"
	"go/token"
	"regexp"
	"strconv"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
)

// numbering is how a column's ids are made from its sequence's numbers:
// number*factor + offset, after a prefix if the column is text. The zero value
// stands for a way that rowcast does not understand.
type numbering struct {
	factor, offset int64
	prefix         string
}

var plainNumbering = numbering{factor: 1}

// numberOf returns the number from which this node would make an id, if it ever would.
func (n numbering) numberOf(id dbadapter.Value) (number int64, ok bool) {
	if n.factor == 0 || id.Kind != dbadapter.Int && id.Kind != dbadapter.Text {
		return 0, false
	}
	number = id.Int
	if id.Kind == dbadapter.Text {
		digits, hasPrefix := strings.CutPrefix(string(id.Bytes), n.prefix)
		if whole, fraction, _ := strings.Cut(digits, "."); strings.Trim(fraction, "0") == "" {
			digits = whole
		}
		parsed, err := strconv.ParseInt(digits, 10, 64)
		if err != nil || !hasPrefix {
			return 0, false
		}
		number = parsed
	}
	number -= n.offset
	return number / n.factor, number%n.factor == 0
}

var (
	nextvalPattern = regexp.MustCompile(`(?i)(?:pg_catalog\.)?nextval\s*\(\s*(?:'((?:[^']|'')+)'|\('((?:[^']|'')+)'::text\))(?:::regclass|::text)*\s*\)`)
	castPattern    = regexp.MustCompile(`(?i)::(bigint|integer|smallint|int[248]?|numeric|text|character varying|varchar)\b(\([\d,]+\))?`)
	prefixPattern  = regexp.MustCompile(`^\(*'((?:[^']|'')*)'\s*\|\|`)
	paddedPattern  = regexp.MustCompile(`(?i)^[\s(]*(lpad[\s(]*n[\s)]*,\s*\d+,\s*'0'|to_char[\s(]*n[\s)]*,\s*'FM0+'|n)[\s)]*$`)
	resultPattern  = regexp.MustCompile(`(?is)\b(?:select|return)\s+([^;$]*nextval[^;$]*)`)
)

// parseNumbering reads an SQL expression that calls nextval.
func parseNumbering(expression string) numbering {
	text := castPattern.ReplaceAllString(nextvalPattern.ReplaceAllString(strings.TrimSpace(expression), "n"), "")
	if match := prefixPattern.FindStringSubmatch(text); match != nil && paddedPattern.MatchString(text[len(match[0]):]) {
		return numbering{factor: 1, prefix: strings.ReplaceAll(match[1], "''", "'")}
	}
	if paddedPattern.MatchString(text) {
		return plainNumbering
	}
	// What is left, if it is arithmetic, reads the same in Go. PostgreSQL prints large constants in quotes.
	tree, err := parser.ParseExpr(strings.ReplaceAll(text, "'", ""))
	if err != nil {
		return numbering{}
	}
	n, _ := linear(tree)
	return n
}

// linear reduces sums and products of constants and n to a factor and an offset.
func linear(e ast.Expr) (n numbering, ok bool) {
	switch e := e.(type) {
	case *ast.ParenExpr:
		return linear(e.X)
	case *ast.Ident:
		if e.Name == "n" {
			return plainNumbering, true
		}
	case *ast.BasicLit:
		value, err := strconv.ParseInt(e.Value, 10, 64)
		return numbering{offset: value}, err == nil
	case *ast.UnaryExpr:
		return linear(&ast.BinaryExpr{X: &ast.BasicLit{Value: "0"}, Op: e.Op, Y: e.X})
	case *ast.BinaryExpr:
		x, xOK := linear(e.X)
		y, yOK := linear(e.Y)
		switch {
		case !xOK || !yOK:
		case e.Op == token.ADD:
			return numbering{factor: x.factor + y.factor, offset: x.offset + y.offset}, true
		case e.Op == token.SUB:
			return numbering{factor: x.factor - y.factor, offset: x.offset - y.offset}, true
		case e.Op == token.MUL && (x.factor == 0 || y.factor == 0):
			return numbering{factor: x.factor*y.offset + y.factor*x.offset, offset: x.offset * y.offset}, true
		}
	}
	return numbering{}, false
}

// formula returns the expression that numbers a column, or "": its default, the
// result of the function that is its default, or what a trigger assigns to it.
func (r *relation) formula(c *column) string {
	if expression := cmp.Or(c.Expression, c.InheritedDefault); nextvalPattern.MatchString(expression) {
		return expression
	}
	if match := resultPattern.FindStringSubmatch(c.DefaultSource); match != nil {
		return match[1]
	}
	if len(r.TriggerSources) == 0 {
		return ""
	}
	field := `new\."?` + regexp.QuoteMeta(c.CatalogName) + `"?`
	assignment := regexp.MustCompile(`(?is)\b` + field + `\s*:?=\s*([^;=]*nextval[^;]*);|\bselect\s+([^;]*nextval[^;]*?)\s+into\s+` + field + `\s*;`)
	fallback := regexp.MustCompile(`(?is)^coalesce\s*\(\s*` + field + `\s*,(.*)\)\s*$`)
	for _, source := range r.TriggerSources {
		if match := assignment.FindStringSubmatch(source); match != nil {
			return fallback.ReplaceAllString(match[1]+match[2], "$1")
		}
	}
	return ""
}

// sequenceSQL describes the sequence s.
const sequenceSQL = `json_build_object('oid', s.seqrelid::int8, 'name', s.seqrelid::regclass, 'increment', s.seqincrement, 'start', s.seqstart,
	'usable', has_sequence_privilege(s.seqrelid, 'SELECT') AND has_sequence_privilege(s.seqrelid, 'UPDATE'))`

// namedSequenceSQL finds the sequence that the text $1 names, for a table in the schema $2.
const namedSequenceSQL = `SELECT ` + sequenceSQL + `
	FROM parse_ident($1::text, false) parts, pg_sequence s JOIN pg_class c ON c.oid = s.seqrelid JOIN pg_namespace n ON n.oid = c.relnamespace
	WHERE relname = parts[cardinality(parts)] AND nspname = coalesce(parts[cardinality(parts) - 1], nspname) AND relpersistence <> 't'
	ORDER BY nspname <> $2::text, nspname <> 'public', c.oid LIMIT 1`

// findSequences completes what describe.sql found, which is only the sequences
// of identities and those that a column's own default depends on.
func (r *relation) findSequences(ctx context.Context, session *conn) error {
	for _, c := range r.Columns {
		if c.Generated {
			continue
		}
		formula := r.formula(c)
		c.numbering = plainNumbering
		if formula != "" {
			c.numbering = parseNumbering(formula)
		} else if c.Sequence != nil && c.Expression != "" {
			c.numbering = numbering{} // the default uses the sequence, but not by nextval
		}
		if c.Sequence != nil {
			continue
		}
		found := c.OwnedSequence
		if match := nextvalPattern.FindStringSubmatch(formula); match != nil {
			var named []*sequence
			err := session.try(func() (err error) {
				named, err = queryJSON[sequence](ctx, session, namedSequenceSQL, []byte(strings.ReplaceAll(match[1]+match[2], "''", "'")), []byte(r.Schema))
				return err
			})
			if err != nil && !blamesValue(err) {
				return err
			}
			if len(named) > 0 {
				found = named[0]
			}
		}
		// Rights that are lacking here are a hazard, and do not stop a table that has replicated without them.
		if found != nil && found.Usable {
			c.Sequence = found
		} else {
			c.unusableSequence = found
		}
	}
	return nil
}
