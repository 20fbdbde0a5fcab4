// Package selection recognises the queries that only pick rows out of one table,
// in the SQL that both engines read alike. Whatever it is unsure of, it refuses.
package selection

import (
	"regexp"
	"strconv"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
)

const (
	name      = `(?:[a-z_]\w*|"\w+")`
	condition = `(` + name + `)(?:\s*(=|<=|>=|<|>)\s*\$(\d+)|\s+between\s+\$(\d+)\s+and\s+\$(\d+))`
	sortKey   = name + `(?:\s+(?:asc|desc))?`
)

var (
	conditionPattern = regexp.MustCompile(`(?i)` + condition)
	queryPattern     = regexp.MustCompile(`(?i)^\s*select\s+(?:\*|` + name + `(?:\s*,\s*` + name + `)*)` +
		`\s+from\s+(?P<table>(?:` + name + `\.)?` + name + `)` +
		`\s+where\s+(?P<where>` + condition + `(?:\s+and\s+` + condition + `)*)` +
		`(?:\s+order\s+by\s+` + sortKey + `(?:\s*,\s*` + sortKey + `)*)?` +
		`(?:\s+limit\s+(?P<limit>[1-9]\d{0,8}))?\s*;?\s*$`)
)

// Comparable finds a table's column in the result, if the engine compares it with
// the argument as dbadapter.Narrowing says. Names are in lower case unless quoted.
type Comparable func(table, column string, arg dbadapter.Value) (index int, ok bool)

// Narrowing finds the range conditions of a query.
func Narrowing(q dbadapter.Query, comparable Comparable) (n dbadapter.Narrowing) {
	parts := queryPattern.FindStringSubmatch(q.SQL)
	if parts == nil {
		return n
	}
	part := func(name string) string { return parts[queryPattern.SubexpIndex(name)] }
	type comparison struct {
		column, operator string
		arg              int
	}
	var comparisons []comparison
	uses := map[int]int{}
	add := func(column, operator, number string) {
		arg, _ := strconv.Atoi(number)
		comparisons = append(comparisons, comparison{unquote(column), operator, arg - 1})
		uses[arg-1]++
	}
	for _, m := range conditionPattern.FindAllStringSubmatch(part("where"), -1) {
		if m[2] != "" {
			add(m[1], m[2], m[3])
		} else {
			add(m[1], ">=", m[4])
			add(m[1], "<=", m[5])
		}
	}
	for _, c := range comparisons {
		if c.operator == "=" || uses[c.arg] > 1 || c.arg < 0 || c.arg >= len(q.Args) {
			continue
		}
		if index, ok := comparable(unquote(part("table")), c.column, q.Args[c.arg]); ok {
			n.Bounds = append(n.Bounds, dbadapter.Bound{Column: index, Arg: c.arg, Below: c.operator[0] == '<', OrEqual: len(c.operator) == 2})
		}
	}
	n.Limit, _ = strconv.Atoi(part("limit"))
	return n
}

func unquote(name string) string {
	if strings.HasPrefix(name, `"`) {
		return strings.Trim(name, `"`)
	}
	return strings.ToLower(name)
}
