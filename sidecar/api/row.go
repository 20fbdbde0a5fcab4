package api

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/rowcast/rowcast/dbadapter"
)

// Row is columns in their table's order. In JSON it is an object. What JSON has
// no form for is wrapped: {"base64": …} is a blob, {"text_base64": …} is text
// that is not UTF-8, and {"float": …} is "NaN", "+Inf" or "-Inf".
type Row []Field

// Field is one column of a Row.
type Field struct {
	Name  string
	Value dbadapter.Value
}

// Get returns a column's value, ignoring the case of its name.
func (r Row) Get(name string) (v dbadapter.Value, ok bool) {
	for _, f := range r {
		if f.Name == name || !ok && strings.EqualFold(f.Name, name) {
			v, ok = f.Value, true
		}
	}
	return v, ok
}

// String lists the columns as name=value.
func (r Row) String() string {
	parts := make([]string, len(r))
	for i, f := range r {
		parts[i] = f.Name + "=" + f.Literal()
	}
	return strings.Join(parts, ", ")
}

// Literal spells the value for people, on one line and with nothing hidden.
func (f Field) Literal() string {
	switch v := f.Value; v.Kind {
	case dbadapter.Int:
		return strconv.FormatInt(v.Int, 10)
	case dbadapter.Float:
		text := strconv.FormatFloat(v.Float, 'g', -1, 64)
		if !strings.ContainsAny(text, ".eIN") {
			text += ".0"
		}
		return text
	case dbadapter.Text:
		return strconv.Quote(string(v.Bytes))
	case dbadapter.Blob:
		return fmt.Sprintf("x'%x'", v.Bytes)
	}
	return "NULL"
}

type wrapped struct {
	Blob  *[]byte `json:"base64,omitempty"`
	Text  []byte  `json:"text_base64,omitempty"`
	Float string  `json:"float,omitempty"`
}

// MarshalJSON implements json.Marshaler.
func (r Row) MarshalJSON() ([]byte, error) {
	out := []byte{'{'}
	for i, f := range r {
		name, err := json.Marshal(f.Name)
		if err != nil {
			return nil, err
		}
		value, err := f.marshalValue()
		if err != nil {
			return nil, err
		}
		if i > 0 {
			out = append(out, ',')
		}
		out = append(append(append(out, name...), ':'), value...)
	}
	return append(out, '}'), nil
}

func (f Field) marshalValue() ([]byte, error) {
	switch v := f.Value; {
	case v.Kind == dbadapter.Null:
		return []byte("null"), nil
	case v.Kind == dbadapter.Blob:
		blob := append([]byte{}, v.Bytes...)
		return json.Marshal(wrapped{Blob: &blob})
	case v.Kind == dbadapter.Text && utf8.Valid(v.Bytes):
		return json.Marshal(string(v.Bytes))
	case v.Kind == dbadapter.Text:
		return json.Marshal(wrapped{Text: v.Bytes})
	case math.IsNaN(v.Float) || math.IsInf(v.Float, 0):
		return json.Marshal(wrapped{Float: f.Literal()})
	}
	return []byte(f.Literal()), nil
}

// UnmarshalJSON implements json.Unmarshaler.
func (r *Row) UnmarshalJSON(text []byte) error {
	*r = nil
	decoder := json.NewDecoder(bytes.NewReader(text))
	if open, err := decoder.Token(); err != nil || open == nil {
		return err
	} else if open != json.Delim('{') {
		return errors.New("a row must be a JSON object")
	}
	for decoder.More() {
		name, err := decoder.Token()
		if err != nil {
			return err
		}
		var raw json.RawMessage
		if err := decoder.Decode(&raw); err != nil {
			return err
		}
		value, err := unmarshalValue(raw)
		if err != nil {
			return fmt.Errorf("column %q: %w", name, err)
		}
		*r = append(*r, Field{Name: fmt.Sprint(name), Value: value})
	}
	return nil
}

func unmarshalValue(raw json.RawMessage) (dbadapter.Value, error) {
	number := string(raw)
	switch raw[0] {
	case 'n':
		return dbadapter.Value{}, nil
	case '"':
		var text string
		err := json.Unmarshal(raw, &text)
		return dbadapter.TextValue(text), err
	case '{':
		var w wrapped
		if err := json.Unmarshal(raw, &w); err != nil {
			return dbadapter.Value{}, err
		}
		if w.Blob != nil {
			return dbadapter.BlobValue(*w.Blob), nil
		} else if w.Text != nil {
			return dbadapter.TextValue(string(w.Text)), nil
		}
		number = w.Float
	}
	if n, err := strconv.ParseInt(number, 10, 64); err == nil {
		return dbadapter.IntValue(n), nil
	}
	f, err := strconv.ParseFloat(number, 64)
	return dbadapter.FloatValue(f), err
}
