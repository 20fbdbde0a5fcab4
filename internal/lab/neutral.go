package lab

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
)

const neutralTime = "2006-01-02 15:04:05.999999999"

// neutral spells a value from a driver so that it reads the same from either engine.
func neutral(engine Engine, columnType string, value any) string {
	switch v := value.(type) {
	case nil:
		return "NULL"
	case bool:
		if v {
			return "1"
		}
		return "0"
	case float64:
		if size := math.Abs(v); size == 0 || size > 1e-9 && size < 1e21 {
			return strconv.FormatFloat(v, 'f', -1, 64)
		}
		return strconv.FormatFloat(v, 'g', -1, 64)
	case time.Time:
		return v.UTC().Format(neutralTime)
	case []byte:
		if engine == Postgres && columnType != "BYTEA" {
			return neutralText(string(v))
		}
		return fmt.Sprintf("x'%x'", v)
	case string:
		if engine == Postgres && columnType == "NUMERIC" && strings.Contains(v, ".") {
			return strings.TrimSuffix(strings.TrimRight(v, "0"), ".")
		}
		if engine == SQLite && (strings.HasPrefix(columnType, "DATE") || strings.HasPrefix(columnType, "TIMESTAMP")) {
			if moment, ok := parseTime(v); ok {
				return moment.UTC().Format(neutralTime)
			}
		}
		return neutralText(v)
	}
	return fmt.Sprint(value)
}

// neutralText quotes only the text that could be taken for something else.
func neutralText(text string) string {
	if text == "NULL" || strings.Contains(text, "|") || strings.HasPrefix(text, `"`) || strings.HasPrefix(text, "x'") {
		return strconv.Quote(text)
	}
	return text
}

func parseTime(text string) (time.Time, bool) {
	text = strings.Replace(text, "T", " ", 1)
	for _, layout := range []string{time.DateTime, time.DateTime + "Z07:00", time.DateTime + "Z07", time.DateOnly} {
		if moment, err := time.Parse(layout, text); err == nil {
			return moment, true
		}
	}
	return time.Time{}, false
}
