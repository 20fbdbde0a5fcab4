package dbadapter

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"strconv"
)

// Translate turns a value read from column from, of the other engine, into what
// column to of engine should store. It fails, naming the cause, where the
// meaning would change or would have to be guessed.
//
// What the column then holds has the same Canonical form as v, in the JointClass
// of the two columns. A value of a Key comes from the zero Column.
func Translate(v Value, from, to *Column, engine Engine) (Value, error) {
	if v.Kind == Null {
		return v, nil
	}
	var stored Value
	var err error
	if engine == Postgres {
		stored, err = toPostgres(v, to)
	} else {
		stored, err = toSQLite(v, from, affinityOf(to.Type))
	}
	if err == nil && !stored.same(v) {
		// Columns of unrelated classes can each read a value in their own way.
		if class := JointClass(from, to); !Canonical(stored, class).same(Canonical(v, class)) {
			err = errChanged
		}
	}
	if err != nil {
		return Value{}, fmt.Errorf("column %s (%s) cannot take %s: %w", to.Name, to.Type, v.excerpt(), err)
	}
	return stored, nil
}

var (
	errChanged = errors.New("its meaning would change")
	errRounded = errors.New("it would be rounded")
	errRange   = errors.New("it is out of range")
)

// same reports whether two values are equal bit for bit.
func (v Value) same(w Value) bool {
	return v.Kind == w.Kind && v.Int == w.Int && math.Float64bits(v.Float) == math.Float64bits(w.Float) && bytes.Equal(v.Bytes, w.Bytes)
}

func (v Value) hasBytes() bool { return v.Kind == Text || v.Kind == Blob }

// text spells a value that is not NULL.
func (v Value) text() Value {
	switch {
	case v.Kind == Int:
		v.Bytes = strconv.AppendInt(nil, v.Int, 10)
	case v.Kind == Float && math.IsNaN(v.Float):
		v.Bytes = []byte("NaN")
	case v.Kind == Float:
		d, _ := decimalOf(v)
		v.Bytes = d.print(0)
	}
	return Value{Kind: Text, Bytes: v.Bytes}
}

// word is the text of a value without the white space around it.
func (v Value) word() []byte { return bytes.Trim(v.text().Bytes, " \t\n\v\f\r") }

func (v Value) excerpt() string {
	switch v.Kind {
	case Float:
		return strconv.FormatFloat(v.Float, 'g', -1, 64)
	case Text:
		return fmt.Sprintf("%.60q", v.Bytes)
	case Blob:
		return fmt.Sprintf("a blob of %d bytes", len(v.Bytes))
	}
	return strconv.FormatInt(v.Int, 10)
}
