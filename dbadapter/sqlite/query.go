package sqlite

import (
	"context"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/dbadapter/internal/selection"
	"github.com/rowcast/rowcast/dbadapter/sqlite/internal/sqlitec"
)

const (
	queryPatience   = time.Second
	programBytesMax = 16 << 20
)

// querier opens the file anew for each query, so it holds nothing between them.
type querier struct{ path string }

// NewQuerier returns a Querier of the database at path.
func NewQuerier(path string) (dbadapter.Querier, error) {
	path, err := filepath.Abs(path)
	return querier{path}, err
}

func (querier) Close() {}

func (r querier) Query(ctx context.Context, q dbadapter.Query) (result dbadapter.Result, err error) {
	c, err := sqlitec.Open(r.path, sqlitec.ReadOnly, queryPatience)
	if err != nil {
		return result, err
	}
	defer c.Close()
	// One transaction shows the query and its analysis the same schema.
	if err := c.Once("PRAGMA query_only = ON", "BEGIN"); err != nil {
		return result, err
	}
	result.Columns, result.Rows, err = c.Select(ctx, q)
	if err != nil || !q.Analyze {
		return result, err
	}
	result.Narrowing = selection.Narrowing(q, func(table, column string, arg dbadapter.Value) (int, bool) {
		i := slices.IndexFunc(result.Columns, func(name string) bool { return strings.EqualFold(name, column) })
		return i, i >= 0 && comparesPlainly(c, table, column, arg)
	})
	result.Tables, result.Opaque, err = dependencies(ctx, c, q)
	return result, err
}

// unsteadyFunction matches those that may answer differently next time. Any date may be 'now'.
var unsteadyFunction = regexp.MustCompile(`^(random|randomblob|date|time|datetime|julianday|strftime|unixepoch|timediff|current_\w+)\(`)

// dependencies reads the query's program. An authorizer would not hear of a table
// that is only joined with USING.
func dependencies(ctx context.Context, c *sqlitec.Conn, q dbadapter.Query) (tables []string, opaque string, err error) {
	_, program, err := c.Select(ctx, dbadapter.Query{SQL: "EXPLAIN " + q.SQL, Args: q.Args, BytesMax: programBytesMax})
	if err != nil {
		return nil, "", err
	}
	for _, row := range program {
		step := row.Values(nil)
		switch opcode, rootPage, detail := string(step[1].Bytes), step[3], string(step[5].Bytes); opcode {
		case "OpenRead", "ReopenIdx":
			owner, err := c.Rows("SELECT tbl_name FROM sqlite_master WHERE rootpage = ?", rootPage)
			if err != nil || len(owner) == 0 {
				return nil, "the schema", err
			}
			tables = append(tables, string(owner[0][0].Bytes))
		case "VOpen":
			opaque = "a virtual table"
		case "Function", "PureFunc":
			if m := unsteadyFunction.FindStringSubmatch(detail); m != nil {
				opaque = "the function " + m[1]
			}
		}
	}
	slices.Sort(tables)
	return slices.Compact(tables), opaque, nil
}

// comparesPlainly reports whether neither affinity nor collation bends a comparison.
func comparesPlainly(c *sqlitec.Conn, table, column string, arg dbadapter.Value) bool {
	collation, err := c.Collation(table, column) // fails for a view
	if err != nil {
		return false
	}
	facts, err := c.Rows(`SELECT type NOT LIKE '%INT%' AND (type LIKE '%CHAR%' OR type LIKE '%CLOB%' OR type LIKE '%TEXT%'), encoding = 'UTF-8'
		FROM pragma_table_xinfo(?), pragma_encoding WHERE name = ? COLLATE NOCASE`, dbadapter.TextValue(table), dbadapter.TextValue(column))
	if err != nil || len(facts) != 1 {
		return false
	}
	textAffinity, utf8 := facts[0][0].Int == 1, facts[0][1].Int == 1
	if arg.Kind == dbadapter.Text {
		return textAffinity && utf8 && strings.EqualFold(collation, "BINARY")
	}
	return !textAffinity
}
