package postgres

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/dbadapter/internal/selection"
	"github.com/rowcast/rowcast/internal/capturelog"
)

type querier struct{ pool *pgxpool.Pool }

// NewQuerier returns a Querier of the database at url. It connects when it is asked.
func NewQuerier(url string) (dbadapter.Querier, error) {
	config, err := pgxpool.ParseConfig(url)
	if err != nil {
		return nil, errors.New("cannot read the PostgreSQL URL") // the driver's message may quote the password
	}
	config.MaxConnIdleTime = time.Minute
	config.ConnConfig.RuntimeParams["application_name"] = "rowcast queries"
	config.ConnConfig.RuntimeParams["client_encoding"] = "UTF8"
	pool, err := pgxpool.NewWithConfig(context.Background(), config)
	return querier{pool}, err
}

func (r querier) Close() { r.pool.Close() }

func (r querier) Query(ctx context.Context, q dbadapter.Query) (result dbadapter.Result, err error) {
	held, err := r.pool.Acquire(ctx)
	if err != nil {
		return result, err
	}
	defer held.Release() // which ends a session that is still in its transaction
	pg := held.Conn().PgConn()
	begin := "BEGIN READ ONLY; SET LOCAL row_security = off"
	for _, s := range capturelog.PostgresSettings() {
		if s[0] == "lc_monetary" { // as dollars, a currency without cents would print a wrong amount
			begin += "; SELECT pg_catalog.set_config('lc_monetary', 'C', true) WHERE pg_catalog.scale(0::pg_catalog.money::numeric) OPERATOR(pg_catalog.=) 2"
			continue
		}
		begin += fmt.Sprintf("; SET LOCAL %s = %s", s[0], literal(s[1]))
	}
	if deadline, ok := ctx.Deadline(); ok { // the server works on for a client that has gone
		begin += fmt.Sprint("; SET LOCAL statement_timeout = ", max(time.Until(deadline).Milliseconds(), 0)+100)
	}
	if err := pg.Exec(ctx, begin).Close(); err != nil {
		return result, err
	}
	result, err = selectRows(ctx, pg, q)
	if err == nil && q.Analyze {
		result.Tables, result.Opaque, err = dependencies(ctx, pg, q)
	}
	if e, ok := errors.AsType[*pgconn.PgError](err); ok && strings.HasPrefix(e.Code, "22") {
		return result, fmt.Errorf("%w: %s", dbadapter.ErrArgument, e.Message)
	} else if _, ok := errors.AsType[*pgproto3.ExceededMaxBodyLenErr](err); ok {
		return result, dbadapter.ErrResultSize
	} else if err != nil {
		return result, err
	}
	return result, pg.Exec(ctx, "ROLLBACK").Close()
}

// execWith leaves the type of a text argument to the server, so that it may stand for a date or a UUID.
func execWith(ctx context.Context, pg *pgconn.PgConn, sql string, args []dbadapter.Value) *pgconn.ResultReader {
	values, types := make([][]byte, len(args)), make([]uint32, len(args))
	for i, v := range args {
		values[i] = append([]byte{}, asText(v)...)
		switch v.Kind {
		case dbadapter.Int:
			types[i] = pgtype.Int8OID
		case dbadapter.Float:
			types[i] = pgtype.Float8OID
		}
	}
	return pg.ExecParams(ctx, sql, values, types, nil, nil)
}

var resultColumns = map[uint32]dbadapter.Column{
	pgtype.Int2OID: {Class: dbadapter.ClassInteger}, pgtype.Int4OID: {Class: dbadapter.ClassInteger}, pgtype.Int8OID: {Class: dbadapter.ClassInteger},
	pgtype.Float4OID: {Class: dbadapter.ClassFloat, Size: 4}, pgtype.Float8OID: {Class: dbadapter.ClassFloat, Size: 8},
	pgtype.BoolOID: {Class: dbadapter.ClassBool}, pgtype.ByteaOID: {Class: dbadapter.ClassBlob},
}

func selectRows(ctx context.Context, pg *pgconn.PgConn, q dbadapter.Query) (result dbadapter.Result, err error) {
	pg.Frontend().SetMaxBodyLen(2*q.BytesMax + 1<<20) // a blob comes as hex
	reader := execWith(ctx, pg, q.SQL, q.Args)
	var columns []column
	for _, field := range reader.FieldDescriptions() {
		result.Columns = append(result.Columns, field.Name)
		columns = append(columns, column{Column: resultColumns[field.DataTypeOID]})
	}
	for room := q.BytesMax; reader.NextRow(); {
		var row dbadapter.Row
		for i, text := range reader.Values() {
			v, ok := columns[i].parse(text)
			if !ok {
				return result, fmt.Errorf("cannot read a value of the column %q", result.Columns[i])
			}
			row = row.Append(v)
		}
		room -= len(row)
		if room < 0 {
			return result, dbadapter.ErrResultSize
		}
		result.Rows = append(result.Rows, row)
	}
	_, err = reader.Close()
	if err != nil || !q.Analyze {
		return result, err
	}
	// Text has collations, and decimals and dates have many spellings.
	result.Narrowing = selection.Narrowing(q, func(_, name string, arg dbadapter.Value) (int, bool) {
		i := slices.Index(result.Columns, name)
		return i, i >= 0 && (arg.Kind == dbadapter.Int && columns[i].Class == dbadapter.ClassInteger ||
			arg.Kind == dbadapter.Float && columns[i].Class == dbadapter.ClassFloat)
	})
	return result, nil
}

var (
	// callPattern matches a call of a plain name, or of one that is quoted inside a plan's JSON.
	callPattern = regexp.MustCompile(`([\pL_][\pL\d_$]*)"?\s*\(|\\"([^"\\]+)\\"\(`)
	// clockPattern matches the time where it is no call, and plans that leave out what they might read.
	clockPattern = regexp.MustCompile(`(?i)\b(current_(date|time|timestamp)|localtime(stamp)?)\b|'\s*(now|today|tomorrow|yesterday)\b|"Sample Scan"|"Subplans Removed": [1-9]`)
)

// dependenciesSQL finds a plan's tables, taking a partition for its root, and one
// of the named functions that may read more than its arguments. Those excepted
// depend only on settings that are fixed here.
const dependenciesSQL = `SELECT pg_catalog.json_build_object(
	'tables', (SELECT pg_catalog.json_agg(DISTINCT CASE n.nspname WHEN 'public' THEN '' ELSE n.nspname || '.' END || c.relname)
		FROM pg_catalog.jsonb_path_query($1::jsonb, 'strict $.** ? (exists (@."Relation Name"))') scan,
			LATERAL (SELECT pg_catalog.format('%I.%I', scan->>'Schema', scan->>'Relation Name')::regclass) named (id),
			pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
		WHERE c.oid = coalesce(pg_catalog.pg_partition_root(id), id)),
	'function', (SELECT min(proname::text) FROM pg_catalog.pg_proc
		WHERE proname = ANY (pg_catalog.string_to_array($2, '"')::name[]) AND provolatile <> 'i'
		AND NOT (pronamespace = 'pg_catalog'::regnamespace AND proname ~
			'^(date|time|timestamp|numeric|date_trunc|date_part|extract|to_char|concat|concat_ws|format|length|generate_series|array_to_string|to_jsonb?|row_to_json|jsonb?_(agg|build_object|build_array))$')))`

func dependencies(ctx context.Context, pg *pgconn.PgConn, q dbadapter.Query) (tables []string, opaque string, err error) {
	explained := execWith(ctx, pg, "EXPLAIN (VERBOSE, COSTS OFF, FORMAT JSON) "+q.SQL, q.Args).Read()
	if explained.Err != nil {
		return nil, "", explained.Err
	}
	plan := string(explained.Rows[0][0])
	text := plan + q.SQL
	var calls []string
	for _, m := range callPattern.FindAllStringSubmatch(text, -1) {
		name := m[1] + m[2]
		calls = append(calls, name, strings.ToLower(name))
	}
	for _, arg := range q.Args {
		text += " '" + string(arg.Bytes)
	}
	if err := pg.Exec(ctx, resetPathSQL).Close(); err != nil {
		return nil, "", err
	}
	answer := execWith(ctx, pg, dependenciesSQL, []dbadapter.Value{dbadapter.TextValue(plan), dbadapter.TextValue(strings.Join(calls, `"`))}).Read()
	if answer.Err != nil {
		return nil, "", answer.Err
	}
	var found struct {
		Tables   []string
		Function string
	}
	err = json.Unmarshal(answer.Rows[0][0], &found)
	if found.Function != "" {
		opaque = "the function " + found.Function
	} else if clockPattern.MatchString(text) {
		opaque = "the time, or chance"
	}
	return found.Tables, opaque, err
}
