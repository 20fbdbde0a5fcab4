package config

import (
	"errors"
	"fmt"
	"io"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// Aliases can multiply a small file without end, or refer to themselves.
const valuesMax = 200_000

// fileDecoder fills a Config from YAML. It walks the tree itself to note each setting's line, to
// forgive what is unambiguous, and to keep values, which may be passwords, out of its errors.
type fileDecoder struct {
	file    string
	origins origins
	values  int
}

func decodeFile(file string, c *Config, set origins) error {
	text, err := readText(file)
	if err != nil {
		return fmt.Errorf("config file: %w", err)
	}
	d := fileDecoder{file: file, origins: set}
	seen := false
	for stream := yaml.NewDecoder(strings.NewReader(text)); ; {
		var document yaml.Node
		if err := stream.Decode(&document); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return d.syntaxError(text, err)
		}
		root := document.Content[0]
		if isNull(root) {
			continue
		}
		if seen {
			return d.fail(root, "", "a second YAML document starts here; remove the --- above it")
		}
		seen = true
		if err := d.decode(root, reflect.ValueOf(c).Elem(), ""); err != nil {
			return err
		}
	}
}

var (
	unknownAnchor = regexp.MustCompile(`unknown anchor '(.*)' referenced`)
	falseSpace    = regexp.MustCompile(`^ *[\t\x{A0}]|:\x{A0}`)
	syntaxMessage = regexp.MustCompile(`^yaml: (?:line (\d+): )?(.*)$`)
)

func (d *fileDecoder) syntaxError(text string, err error) error {
	line, cause := 1, err.Error()
	if m := syntaxMessage.FindStringSubmatch(cause); m != nil {
		line, _ = strconv.Atoi(m[1]) // the parser gives no number for the first line
		line, cause = max(line, 1), m[2]
	}
	advice := "check the indentation, put a space after each colon, and quote a value that starts with one of * @ % & ! [ {"
	// The parser often stumbles only on the line after a blank that looks like a space.
	lines := strings.Split(text, "\n")
	for i := max(0, line-2); i < min(len(lines), line+1); i++ {
		if falseSpace.MatchString(lines[i]) {
			line, cause, advice = i+1, "a tab or a no-break space stands where a space must", "type plain spaces"
			break
		}
	}
	if m := unknownAnchor.FindStringSubmatch(cause); m != nil {
		before, _, _ := strings.Cut(text, "*"+m[1])
		line, cause, advice = strings.Count(before, "\n")+1, "a value starts with *", "put it in quotes"
	}
	return fmt.Errorf("%s: not valid YAML: %s; %s", d.at(line), cause, advice)
}

func (d *fileDecoder) at(line int) string { return fmt.Sprintf("%s, line %d", d.file, line) }

func (d *fileDecoder) fail(n *yaml.Node, path, cause string) error {
	if path != "" {
		cause = path + ": " + cause
	}
	return fmt.Errorf("%s: %s", d.at(n.Line), cause)
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }

// follow resolves an alias, and counts the value against the limit.
func (d *fileDecoder) follow(n *yaml.Node, path string) (*yaml.Node, error) {
	d.values++
	if d.values > valuesMax {
		return nil, d.fail(n, "", fmt.Sprintf("the file has over %d values once its aliases are expanded", valuesMax))
	}
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	// YAML would take "!s3cret" for a tag and "&s3cret" for an anchor, and leave the value empty.
	if !strings.HasPrefix(n.ShortTag(), "!!") || n.Anchor != "" && isNull(n) {
		return nil, d.fail(n, path, "put a value that starts with ! or & in quotes")
	}
	return n, nil
}

func (d *fileDecoder) decode(n *yaml.Node, field reflect.Value, path string) error {
	n, err := d.follow(n, path)
	if err != nil || isNull(n) {
		return err
	}
	switch {
	case field.Kind() == reflect.Slice:
		return d.decodeList(n, field, path)
	case field.Kind() == reflect.Map, isSection(field.Type()):
		return d.decodeMapping(n, field, path)
	case n.Kind == yaml.SequenceNode && len(n.Content) == 1:
		return d.decode(n.Content[0], field, path)
	case n.Kind != yaml.ScalarNode:
		return d.fail(n, path, "give a single value here, in quotes if it starts with [ or {")
	}
	if err := setScalar(field, n.Value); err != nil {
		return d.fail(n, path, err.Error())
	}
	return nil
}

func (d *fileDecoder) decodeList(n *yaml.Node, list reflect.Value, path string) error {
	items := n.Content
	if n.Kind != yaml.SequenceNode {
		// It could be a list without its brackets, or one odd name. A wrong guess about
		// `exclude` would publish a table.
		if n.Kind == yaml.ScalarNode && n.Style == 0 && strings.Contains(n.Value, ",") {
			return d.fail(n, path, "put several values in brackets, as in [a, b], or one that has a comma in quotes")
		}
		items = []*yaml.Node{n}
	}
	for i, item := range items {
		itemPath := fmt.Sprintf("%s.%d", path, i+1)
		d.origins[itemPath] = d.at(item.Line)
		value := reflect.New(list.Type().Elem()).Elem()
		if err := d.decode(item, value, itemPath); err != nil {
			return err
		}
		list.Set(reflect.Append(list, value))
	}
	return nil
}

type entry struct{ key, value *yaml.Node }

// entries lists a mapping's own entries, and then those that << merges in and it does not override.
func (d *fileDecoder) entries(n *yaml.Node, path string) ([]entry, error) {
	if n.Kind != yaml.MappingNode {
		cause := "expected `key: value` lines here, with a space after each colon"
		if path == "tables" {
			cause = "this gives tables their settings, as in `orders: {merge: column}`; to choose tables, use `include`"
		}
		return nil, d.fail(n, path, cause)
	}
	var own, merged []entry
	lines := map[string]int{}
	for pair := range slices.Chunk(n.Content, 2) {
		key, value := pair[0], pair[1]
		if key.Kind != yaml.ScalarNode {
			return nil, d.fail(key, path, "a key must be a plain name")
		}
		if key.ShortTag() == "!!merge" {
			more, err := d.merge(value, path)
			if err != nil {
				return nil, err
			}
			merged = append(merged, more...)
			continue
		}
		if first, repeated := lines[strings.ToLower(key.Value)]; repeated {
			return nil, d.fail(key, path, fmt.Sprintf("%s is already set on line %d", showKey(key.Value), first))
		}
		lines[strings.ToLower(key.Value)] = key.Line
		own = append(own, entry{key, value})
	}
	for _, e := range merged {
		if name := strings.ToLower(e.key.Value); lines[name] == 0 {
			lines[name], own = e.key.Line, append(own, e)
		}
	}
	return own, nil
}

func (d *fileDecoder) merge(n *yaml.Node, path string) (merged []entry, err error) {
	sources := []*yaml.Node{n}
	if n.Kind == yaml.SequenceNode {
		sources = n.Content
	}
	for _, source := range sources {
		source, err = d.follow(source, path)
		if err != nil {
			return nil, err
		}
		more, err := d.entries(source, path)
		if err != nil {
			return nil, err
		}
		merged = append(merged, more...)
	}
	return merged, nil
}

func (d *fileDecoder) decodeMapping(n *yaml.Node, target reflect.Value, path string) error {
	entries, err := d.entries(n, path)
	if err != nil {
		return err
	}
	isMap := target.Kind() == reflect.Map
	if isMap {
		target.Set(reflect.MakeMap(target.Type()))
	}
	for _, e := range entries {
		name, field := e.key.Value, reflect.Value{}
		if isMap {
			field = reflect.New(target.Type().Elem()).Elem()
		} else {
			name = strings.ReplaceAll(strings.ToLower(name), "-", "_")
			keys := keysOf(target.Type())
			i := slices.Index(keys, name)
			if i < 0 {
				return d.fail(e.key, path, fmt.Sprintf("unknown key %s; %s", showKey(e.key.Value), advise(name, keys)))
			}
			field = target.Field(i)
		}
		fieldPath := joinPath(path, name)
		d.origins[fieldPath] = d.at(e.key.Line)
		if err := d.decode(e.value, field, fieldPath); err != nil {
			return err
		}
		if isMap {
			target.SetMapIndex(reflect.ValueOf(name), field)
		}
	}
	return nil
}

// showKey quotes a key without the value that a missing space may have glued to it.
func showKey(key string) string {
	if i := strings.IndexAny(key, ":= "); i >= 0 {
		key = key[:i+1] + "…"
	}
	return strconv.Quote(key)
}

// isSection reports whether t is a struct of settings, rather than one value.
func isSection(t reflect.Type) bool {
	return t.Kind() == reflect.Struct && t != reflect.TypeFor[Drift]()
}

// keysOf lists a section's keys in the order of its fields.
func keysOf(section reflect.Type) []string {
	var keys []string
	for i := 0; i < section.NumField() && section.Field(i).IsExported(); i++ {
		keys = append(keys, section.Field(i).Tag.Get("yaml"))
	}
	return keys
}

func joinPath(path, key string) string { return strings.TrimPrefix(path+"."+key, ".") }
