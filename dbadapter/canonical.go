package dbadapter

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"slices"
	"unicode/utf8"
)

// These classes come only from JointClass: no column has them.
const (
	classPadded Class = "padded" // text whose trailing spaces mean nothing
	classFloat4 Class = "float4"
)

// byMeaning orders the classes from the one that says least about a value. JSON
// is last because jsonb respells what it stores, whatever column that came from.
var byMeaning = []Class{
	ClassAny, ClassBlob, ClassText, ClassOther, classPadded, ClassInteger, ClassFloat, ClassDecimal, classFloat4,
	ClassBool, ClassUUID, ClassTime, ClassDate, ClassTimestamp, ClassInstant, ClassJSON,
}

// JointClass is the class in which two copies of a column are compared. It is
// symmetric, and is meant only for Canonical.
func JointClass(a, b *Column) Class {
	rank := func(c *Column) int {
		class := c.Class
		switch {
		case class == ClassText && c.Fold == FoldSpaces:
			class = classPadded
		case c.isFloat4():
			class = classFloat4
		}
		return max(slices.Index(byMeaning, class), 0)
	}
	return byMeaning[max(rank(a), rank(b))]
}

func (c *Column) isFloat4() bool { return c.Class == ClassFloat && c.Size == 4 }

// Canonical gives equal results for values that mean the same in a class,
// however an engine or an application spelled them. A value that the class
// cannot read comes back as it is.
func Canonical(v Value, class Class) Value {
	if v.Kind == Null {
		return v
	}
	if c, ok := canonical(v, class); ok {
		return c
	}
	return v
}

func canonical(v Value, class Class) (Value, bool) {
	switch class {
	case ClassText, ClassOther, ClassBlob:
		return v.text(), true
	case classPadded:
		return Value{Kind: Text, Bytes: FoldSpaces.apply(v.text().Bytes)}, true
	case ClassInteger, ClassFloat, ClassDecimal, classFloat4:
		return canonicalNumber(v, class)
	case ClassBool:
		return boolOf(v)
	case ClassUUID:
		return uuidOf(v)
	case ClassJSON:
		return canonicalJSON(v)
	case ClassTime:
		t, ok := timeOfDay(v)
		return printTime(t), ok
	case ClassDate, ClassTimestamp, ClassInstant:
		t, err := momentOf(v)
		return printMoment(t, ClassTimestamp), err == nil
	}
	return v, false
}

func boolOf(v Value) (Value, bool) {
	if v.Kind == Int {
		return v, v.Int == 0 || v.Int == 1
	}
	switch string(FoldASCII.apply(v.word())) {
	case "1", "t", "true", "y", "yes", "on":
		return IntValue(1), true
	case "0", "f", "false", "n", "no", "off":
		return IntValue(0), true
	}
	return v, false
}

func uuidOf(v Value) (Value, bool) {
	if !v.hasBytes() {
		return v, false
	}
	var id [16]byte
	if v.Kind == Blob && len(v.Bytes) == len(id) {
		copy(id[:], v.Bytes)
	} else {
		s := v.word()
		if len(s) > 2 && s[0] == '{' && s[len(s)-1] == '}' {
			s = s[1 : len(s)-1]
		}
		if len(s) == 36 && s[8] == '-' && s[13] == '-' && s[18] == '-' && s[23] == '-' {
			s = slices.Concat(s[:8], s[9:13], s[14:18], s[19:23], s[24:])
		}
		if len(s) != 2*len(id) {
			return v, false
		}
		if _, err := hex.Decode(id[:], s); err != nil {
			return v, false
		}
	}
	text := hex.AppendEncode(make([]byte, 0, 36), id[:4])
	for _, group := range [][]byte{id[4:6], id[6:8], id[8:10], id[10:]} {
		text = hex.AppendEncode(append(text, '-'), group)
	}
	return Value{Kind: Text, Bytes: text}, true
}

func isJSON(text []byte) bool { return utf8.Valid(text) && json.Valid(text) }

// canonicalJSON ignores what jsonb does not keep: white space, escapes, the order
// of members, all but the last of those with one name, and the spelling of numbers.
func canonicalJSON(v Value) (Value, bool) {
	text := v.text().Bytes
	if !isJSON(text) {
		return v, false
	}
	var document any
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	if decoder.Decode(&document) != nil {
		return v, false
	}
	text, err := json.Marshal(respellNumbers(document))
	return Value{Kind: Text, Bytes: text}, err == nil
}

func respellNumbers(node any) any {
	switch node := node.(type) {
	case json.Number:
		if d, ok := parseDecimal([]byte(node)); ok {
			return json.Number(d.scientific())
		}
	case []any:
		for i := range node {
			node[i] = respellNumbers(node[i])
		}
	case map[string]any:
		for name := range node {
			node[name] = respellNumbers(node[name])
		}
	}
	return node
}
