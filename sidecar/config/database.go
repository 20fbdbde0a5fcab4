package config

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
)

// urlOptions matches the names of the options that a PostgreSQL URL may have after its ?.
const urlOptions = `(?:host|hostaddr|port|dbname|user|password|passfile|options|service|servicefile|ssl\w+|krb\w+|` +
	`application_name|connect_timeout|target_session_attrs|channel_binding|search_path)`

var (
	firstOption = regexp.MustCompile(`\?(?:\w+=[^&@]*&)*` + urlOptions + `=`)
	nextOption  = regexp.MustCompile(`&` + urlOptions + `=`)

	// The forms in which other programs name a database: keywords, and a URL without its scheme.
	keywordDSN = regexp.MustCompile(`(?i)^(host|hostaddr|dbname|user|port|service|sslmode|server|data source)\s*=`)
	bareURL    = regexp.MustCompile(`(?s)^[^/:]+:.*@`)

	passwordKeyword = regexp.MustCompile(`(?i)(?:^|[?&;\s])(?:(?:ssl|pg)?password|pwd)\s*=\s*`)
	quotedValue     = regexp.MustCompile(`(?s)^'(?:\\.|[^'])*'(?:\s|$)`)
	// Greedy, since a password that nobody escaped may hold an @ or a slash.
	passwordInURL = regexp.MustCompile(`(?s)^([^:]*:).*@`)
)

func isPostgresURL(db string) bool {
	scheme, _, _ := cutScheme(db)
	return scheme == "postgres" || scheme == "postgresql"
}

// checkDB refuses what would otherwise be taken for the path of a new SQLite file.
func checkDB(db string) error {
	const forms = "give the path of a SQLite file, or postgres://USER:PASSWORD@HOST/DATABASE"
	scheme, rest, isURL := cutScheme(db)
	switch {
	case strings.TrimSpace(db) == "":
		return errors.New("no database is named; with --db, ROWCAST_DB or db: in the config file, " + forms)
	case isPostgresURL(db):
		return checkPassword(rest)
	case isURL:
		return fmt.Errorf("rowcast does not take %s:// URLs; %s", scheme, forms)
	case keywordDSN.MatchString(db), passwordKeyword.MatchString(db), bareURL.MatchString(db),
		strings.HasPrefix(db, "postgres:"), strings.HasPrefix(db, "postgresql:"), strings.Contains(db, "://"):
		return errors.New("this is neither a path nor a URL; " + forms)
	}
	return nil
}

// findPassword gives the bounds of the password in a URL without its scheme. It
// runs from the first colon to the last @ before the options.
func findPassword(url string) (start, end int, found bool) {
	if options := firstOption.FindStringIndex(url); options != nil {
		url = url[:options[0]]
	}
	colon, at := strings.IndexByte(url, ':'), strings.LastIndexByte(url, '@')
	return colon + 1, at, colon >= 0 && colon < at
}

var passwordEscapes = strings.NewReplacer("@", "%40", "?", "%3F", "#", "%23")

// escapePassword keeps the driver from taking the end of a password for the
// host, which it would then look up and name in its errors.
func escapePassword(url string) string {
	start, end, found := findPassword(url)
	if !found {
		return url
	}
	return url[:start] + passwordEscapes.Replace(url[start:end]) + url[end:]
}

// checkPassword refuses a URL in which it is not clear where the password ends.
func checkPassword(url string) error {
	_, end, found := findPassword(url)
	if found && strings.Contains(url[:end], "/") {
		return errors.New("the URL has a / before its last @, so its parts cannot be told apart; write %2F for a / in the password, and %40 for an @ after it")
	}
	return nil
}

// Redact hides the passwords in a connection string, even in one that does not parse.
func Redact(db string) string {
	scheme, rest, isURL := cutScheme(db)
	if start, end, found := findPassword(rest); isURL && found {
		return scheme + "://" + rest[:start] + hidden + redactKeywords(rest[end:])
	}
	rest = passwordInURL.ReplaceAllString(redactKeywords(rest), "${1}"+hidden+"@")
	if isURL {
		return scheme + "://" + rest
	}
	return rest
}

// redactKeywords hides what follows password=. Since the password may hold an &
// or a blank, it ends only at a closing quote or at an option that is known.
func redactKeywords(text string) string {
	keyword := passwordKeyword.FindStringIndex(text)
	if keyword == nil {
		return text
	}
	value, rest := text[keyword[1]:], ""
	if quoted := quotedValue.FindString(value); quoted != "" {
		rest = value[len(strings.TrimSpace(quoted)):]
	} else if next := nextOption.FindStringIndex(value); next != nil {
		rest = value[next[0]:]
	}
	return text[:keyword[1]] + hidden + redactKeywords(rest)
}
