package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"
)

// The words that a query's settings take.
const (
	CacheAware = "aware" // also answers a query that a cached one contains
	CacheBlind = "blind" // answers only the same parameters

	ParamText    = "text"
	ParamInteger = "integer"
	ParamReal    = "real"
)

const (
	// DefaultQueryCacheBytes holds a few dozen of the largest results.
	DefaultQueryCacheBytes = 32 << 20

	defaultQueryTimeout = 5 * time.Second
	defaultQueryBytes   = 1 << 20
	// defaultQueryAge bounds how long a change that no trigger saw goes unnoticed.
	defaultQueryAge = 5 * time.Minute
	// A result crosses links in one message, ahead of replication.
	queryBytesMax = 64 << 20
)

// Query is a read-only query that this node runs for any member that asks by its name.
type Query struct {
	// SQL is one SELECT, with $1, $2 and so on for the parameters.
	SQL string `yaml:"sql"`
	// Params are each a name, or a name and a type, as in "low integer". The default type is text.
	Params []string `yaml:"params"`
	// Cache is CacheAware, CacheBlind or Off.
	Cache   string        `yaml:"cache"`
	Timeout time.Duration `yaml:"timeout"`
	// MaxBytes bounds a result, and MaxAge how long it is cached.
	MaxBytes int           `yaml:"max_bytes"`
	MaxAge   time.Duration `yaml:"max_age"`
}

// Query returns a query with its defaults, and each of its Params as "name type".
func (c Config) Query(name string) (q Query, declared bool) {
	q, declared = c.Queries[name]
	q.Cache, q.Timeout = cmp.Or(q.Cache, CacheAware), cmp.Or(q.Timeout, defaultQueryTimeout)
	q.MaxBytes, q.MaxAge = cmp.Or(q.MaxBytes, defaultQueryBytes), cmp.Or(q.MaxAge, defaultQueryAge)
	q.Params = slices.Clone(q.Params)
	for i, param := range q.Params {
		words := strings.Fields(param)
		if len(words) == 1 {
			words = append(words, ParamText)
		}
		q.Params[i] = strings.Join(words, " ")
	}
	return q, declared
}

var (
	queryName   = regexp.MustCompile(`^[\w-]+$`)
	selectStart = regexp.MustCompile(`(?is)^(\s|\(|--[^\n]*\n|/\*.*?\*/)*(select|with|values)\b`)
)

func (c Config) checkQueries() error {
	if c.QueryCacheBytes < 0 {
		return blame("query_cache_bytes", errors.New("give a number of bytes that is not negative"))
	}
	for _, name := range slices.Sorted(maps.Keys(c.Queries)) {
		q, _ := c.Query(name)
		path := "queries." + name
		switch {
		case !queryName.MatchString(name):
			return blame(path, errors.New("name a query with letters, digits, _ and -"))
		case !selectStart.MatchString(q.SQL):
			return blame(path, errors.New("give it sql: one statement that begins with SELECT, WITH or VALUES"))
		case q.MaxBytes < 0 || q.MaxBytes > queryBytesMax:
			return blame(path+".max_bytes", fmt.Errorf("give a number of bytes up to %d", queryBytesMax))
		}
		if err := cmp.Or(
			blame(path+".params", checkParams(q.Params)),
			blame(path+".cache", oneOf(q.Cache, CacheAware, CacheBlind, Off)),
			blame(path+".timeout", atLeast(q.Timeout, time.Millisecond)),
			blame(path+".max_age", atLeast(q.MaxAge, time.Millisecond)),
		); err != nil {
			return err
		}
	}
	return nil
}

func checkParams(params []string) error {
	seen := map[string]bool{}
	for _, param := range params {
		name, kind, _ := strings.Cut(param, " ")
		if !queryName.MatchString(name) || seen[name] {
			return fmt.Errorf("%q needs a name of its own; write parameters like [category, low integer]", name)
		}
		if err := oneOf(kind, ParamText, ParamInteger, ParamReal); err != nil {
			return err
		}
		seen[name] = true
	}
	return nil
}
