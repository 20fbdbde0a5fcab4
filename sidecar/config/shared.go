package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"
)

// The sources of a Setting, besides a flag, a variable and a line of the file.
const (
	SourceDefault = "default"
	SourceCluster = "cluster" // rowcast config set
	SourceProgram = "program" // a field that an embedding program filled in
)

// Setting is one value in force, and where it came from.
type Setting struct {
	Key, Value, Source string
}

// Settings lists the options by key, without secrets and passwords. One that is
// unset has its default, or an empty value if there is none.
func (c Config) Settings() (all []Setting) {
	list := func(key string, value reflect.Value) {
		if source := c.sources[key]; source != "" || !value.IsZero() || !strings.HasPrefix(key, "tables.") {
			all = append(all, Setting{key, formatValue(value), cmp.Or(source, SourceDefault)})
		}
	}
	c = c.inForce()
	c.DB = c.RedactedDB()
	walk(reflect.ValueOf(c), "", list)
	walk(reflect.ValueOf(c.clusterTables), "tables", list)
	return all
}

// walk visits each single value and each list under a section.
func walk(v reflect.Value, path string, visit func(key string, value reflect.Value)) {
	switch {
	case isSection(v.Type()):
		for i, key := range keysOf(v.Type()) {
			walk(v.Field(i), joinPath(path, key), visit)
		}
	case v.Kind() == reflect.Map:
		for _, key := range slices.SortedFunc(slices.Values(v.MapKeys()), func(a, b reflect.Value) int { return cmp.Compare(a.String(), b.String()) }) {
			walk(v.MapIndex(key), joinPath(path, key.String()), visit)
		}
	default:
		visit(path, v)
	}
}

// formatValue writes a value as the file would have it.
func formatValue(v reflect.Value) string {
	var items []string
	nested := func(v reflect.Value) string {
		if v.Kind() == reflect.String {
			return strconv.Quote(formatValue(v))
		}
		return formatValue(v)
	}
	switch {
	case v.IsZero() && v.Kind() != reflect.Bool && v.Kind() != reflect.Float64:
		return ""
	case v.Kind() == reflect.Slice:
		for i := range v.Len() {
			items = append(items, nested(v.Index(i)))
		}
		return "[" + strings.Join(items, ", ") + "]"
	case isSection(v.Type()):
		for i, key := range keysOf(v.Type()) {
			if !v.Field(i).IsZero() {
				items = append(items, key+": "+nested(v.Field(i)))
			}
		}
		return "{" + strings.Join(items, ", ") + "}"
	}
	if drift, ok := v.Interface().(Drift); ok && drift.Percent {
		return fmt.Sprint(drift.Amount, "%")
	} else if ok {
		return fmt.Sprint(drift.Amount)
	}
	if d, ok := v.Interface().(time.Duration); ok {
		return formatDuration(d)
	}
	return fmt.Sprint(v.Interface())
}

// formatDuration leaves out the zeros in 5m0s and 1h0m0s.
func formatDuration(d time.Duration) string {
	switch {
	case d%day == 0:
		return fmt.Sprintf("%dd", d/day)
	case d%time.Hour == 0:
		return fmt.Sprintf("%dh", d/time.Hour)
	case d%time.Minute == 0:
		return strings.TrimSuffix(d.String(), "0s")
	}
	return d.String()
}

// filledIn notes what a program has set, before the defaults hide it.
func (c Config) filledIn() origins {
	set := origins{}
	walk(reflect.ValueOf(c), "", func(key string, value reflect.Value) {
		if !value.IsZero() {
			set[key] = SourceProgram
		}
	})
	return set
}

// Only these can be shared. The rest say what a node is, or which rows it holds,
// and no other node may decide that.
var (
	sharedKeys     = []string{"schedule.audit", "schedule.purge", "schedule.windows", "tombstone_horizon", "conflict_retention", "fail_after"}
	sharedTableKey = regexp.MustCompile(`^tables\.(.+?)\.(merge|home|strategy|tolerate\.(?:versions|delay|drift\..+))$`)
)

// CutTableKey splits a key such as tables.orders.merge, if it is of a table's setting that can be shared.
//
// Deprecated: This is a part of how a node shares settings, exported by accident.
// Use the Set and Settings methods of a client.Client.
func CutTableKey(key string) (table, field string, ok bool) {
	if m := sharedTableKey.FindStringSubmatch(key); m != nil {
		return m[1], m[2], true
	}
	return "", "", false
}

// ClusterKey returns the key under which a setting is shared. It has a table's
// name in the cluster where key has the local one.
//
// Deprecated: This is a part of how a node shares settings, exported by accident.
// Use the Set and Settings methods of a client.Client.
func (c Config) ClusterKey(key string) (string, error) {
	key = strings.TrimSpace(key)
	if table, field, ok := CutTableKey(key); ok {
		return "tables." + c.SharedTable(table) + "." + strings.ToLower(field), nil
	}
	if lower := strings.ReplaceAll(strings.ToLower(key), "-", "_"); slices.Contains(sharedKeys, lower) {
		return lower, nil
	}
	return "", notShared(key)
}

func notShared(key string) error {
	return fmt.Errorf("%s cannot be shared; set it in each node's file, or use one of: %s, and tables.NAME. followed by "+
		"merge, home, strategy, tolerate.versions, tolerate.delay or tolerate.drift.COLUMN", showKey(key), strings.Join(sharedKeys, ", "))
}

// WithShared returns resolved options with the cluster's settings added, given by
// ClusterKey. What c sets itself stays. refused says why the others were left out.
//
// Deprecated: This is a part of how a node shares settings, exported by accident.
// Use the Set and Settings methods of a client.Client.
func (c Config) WithShared(shared map[string]string) (merged Config, refused map[string]error) {
	refused = map[string]error{}
	for key := range shared {
		refused[key] = nil // yet to be tried
	}
	// One setting may be valid only once another is there.
	for before := -1; before != len(refused); {
		before = len(refused)
		for _, key := range slices.Sorted(maps.Keys(refused)) {
			if next, err := c.withSetting(key, shared[key]); err != nil {
				refused[key] = err
			} else {
				c = next
				delete(refused, key)
			}
		}
	}
	return c, refused
}

func (c Config) withSetting(key, value string) (Config, error) {
	if strings.TrimSpace(value) == "" {
		return c, blame(key, errors.New("the value is empty; rowcast config unset removes a setting"))
	}
	var err error
	if table, field, ok := CutTableKey(key); ok {
		key, err = c.setTable(table, field, value)
	} else if !slices.Contains(sharedKeys, key) {
		return c, notShared(key)
	} else if c.sources[key] == "" {
		err = setPath(reflect.ValueOf(&c).Elem(), key, value)
	}
	if err != nil || c.sources[key] != "" {
		return c, blame(key, err)
	}
	sources := origins{key: SourceCluster}
	maps.Copy(sources, c.sources)
	c.sources = sources
	c = c.withDefaults()
	return c, c.check()
}

// setTable sets a field of a table that is named as in the cluster, and returns its local key.
func (c *Config) setTable(name, field, value string) (key string, err error) {
	tables := &c.clusterTables
	for local := range c.Tables {
		if c.SharedTable(local) == name {
			tables, name = &c.Tables, local
			break
		}
	}
	key = "tables." + name + "." + field
	if c.sources[key] != "" {
		return key, nil
	}
	if field == "strategy" && !slices.Contains([]string{StrategyPush, StrategyLazy}, word(value, "")) {
		return key, errors.New("only push and lazy can be shared; a strategy that leaves a node without some rows must be in that node's own file")
	}
	t := (*tables)[name]
	if err := setPath(reflect.ValueOf(&t).Elem(), field, value); err != nil {
		return key, err
	}
	edited := map[string]Table{}
	maps.Copy(edited, *tables)
	edited[name], *tables = t.withDefaults(), edited
	if err, ok := errors.AsType[*settingError](edited[name].check("tables." + name)); ok {
		return key, err.err
	}
	return key, nil
}

// setPath parses a value into a field of a section, and edits no map or list in place.
func setPath(v reflect.Value, path, text string) error {
	switch {
	case isSection(v.Type()):
		key, rest, _ := strings.Cut(path, ".")
		return setPath(v.Field(slices.Index(keysOf(v.Type()), key)), rest, text)
	case v.Kind() == reflect.Map:
		edited, item := reflect.MakeMap(v.Type()), reflect.New(v.Type().Elem()).Elem()
		for key, value := range v.Seq2() {
			edited.SetMapIndex(key, value)
		}
		err := setScalar(item, text)
		edited.SetMapIndex(reflect.ValueOf(path), item)
		v.Set(edited)
		return err
	case v.Kind() == reflect.Slice:
		d, document := fileDecoder{file: "the value", origins: origins{}}, yaml.Node{}
		if err := yaml.Unmarshal([]byte(text), &document); err != nil {
			return d.syntaxError(text, err)
		} else if len(document.Content) == 0 {
			return errors.New("the value is only a comment")
		}
		v.SetZero()
		return d.decode(document.Content[0], v, "")
	}
	return setScalar(v, text)
}

// Reloaded returns the options of a running node that has read next: all of next
// but for what takes a restart. kept lists the keys of those that differ.
//
// Deprecated: This is a part of how a node reloads, exported by accident. Use the
// Reload method of a sidecar.Node.
func (c Config) Reloaded(next Config) (merged Config, kept []string, err error) {
	live := slices.Concat(sharedKeys, []string{"peers", "topology", "advertise", "secret", "secret_file", "include", "exclude", "tables", "queries", "query_cache_bytes"})
	sameGroup := func(a, b Group) bool { return a.Name == b.Name && slices.Equal(a.Tables, b.Tables) }
	if slices.EqualFunc(c.Groups, next.Groups, sameGroup) {
		live = append(live, "groups")
	}
	if (c.Secret == "") != (next.Secret == "") {
		return c, nil, errors.New("a first secret, or the removal of the last, takes a restart")
	}
	next.sources = maps.Clone(next.sources)
	old, target := reflect.ValueOf(c), reflect.ValueOf(&next).Elem()
	for i, key := range keysOf(old.Type()) {
		if key != "schedule" && !slices.Contains(live, key) && !reflect.DeepEqual(old.Field(i).Interface(), target.Field(i).Interface()) {
			target.Field(i).Set(old.Field(i))
			walk(old.Field(i), key, func(key string, _ reflect.Value) { next.sources[key] = c.sources[key] })
			kept = append(kept, key)
		}
	}
	return next, kept, next.check()
}
