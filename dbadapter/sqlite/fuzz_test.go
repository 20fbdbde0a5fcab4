package sqlite

import (
	"strings"
	"testing"
)

// FuzzSQL gives one text to each reader of the SQL in sqlite_schema.
func FuzzSQL(f *testing.F) {
	for _, sql := range []string{
		"('it''s')", "x'0aFF'", "+1.5e3", "CURRENT_TIMESTAMP", `[a b] /* c */ "d""e" -- f`,
		"CREATE TRIGGER a AFTER INSERT ON t WHEN new.x BEGIN INSERT INTO l VALUES (1); UPDATE OR IGNORE t SET x = 1; DELETE FROM [l]; END",
	} {
		f.Add(sql)
	}
	f.Fuzz(func(t *testing.T, sql string) {
		end := 0
		for _, tok := range tokenize(sql) {
			if tok.text == "" || tok.start < end || !strings.HasPrefix(sql[tok.start:], tok.text) || len(tok.unquoted()) > len(tok.text) {
				t.Fatalf("%+v does not follow offset %d", tok, end)
			}
			end = tok.start + len(tok.text)
		}
		if tokens := tokenize(quote(sql)); len(tokens) != 1 || tokens[0].unquoted() != sql {
			t.Errorf("as a name it came back as %+v", tokens)
		}
		if d, _ := parseDefault(sql); d != nil {
			if printed, ok := defaultSQL(d); ok {
				if again, _ := parseDefault(printed); again == nil || *again != *d {
					t.Errorf("the default %+v came back as %+v", d, again)
				}
			}
		}
		replicated := map[string]bool{"t": true}
		if local := localPart(sql, func(table string) bool { return !replicated[foldName(table)] }); local != "" && !strings.HasPrefix(local, "CREATE TEMP ") || len(local) > 2*len(sql)+100 {
			t.Errorf("the local part is %q", local)
		}
	})
}
