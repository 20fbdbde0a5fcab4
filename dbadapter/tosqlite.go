package dbadapter

import (
	"errors"
	"math"
	"strings"
)

// affinity is the conversion that SQLite applies to what a column stores.
type affinity int

const (
	noAffinity affinity = iota
	textAffinity
	numericAffinity // INTEGER affinity stores the same
	realAffinity
)

// affinityOf follows SQLite's rules. ANY has the meaning that a STRICT table gives it.
func affinityOf(declared string) affinity {
	has := func(word string) bool {
		for i := 0; i+len(word) <= len(declared); i++ {
			if declared[i]|0x20 == word[0] && strings.EqualFold(declared[i:i+len(word)], word) {
				return true
			}
		}
		return false
	}
	switch {
	case has("int"):
		return numericAffinity
	case has("text") || has("char") || has("clob"):
		return textAffinity
	case has("blob") || declared == "" || strings.EqualFold(declared, "any"):
		return noAffinity
	case has("real") || has("floa") || has("doub"):
		return realAffinity
	}
	return numericAffinity
}

var errNaN = errors.New("SQLite has no NaN")

// toSQLite returns a value that the affinity leaves alone.
func toSQLite(v Value, from *Column, a affinity) (Value, error) {
	switch v.Kind {
	case Int:
		return numberToSQLite(v, a)
	case Float:
		if math.IsNaN(v.Float) {
			return v, errNaN
		}
		if from.isFloat4() {
			v.Float = shortestFloat4(v.Float)
		}
		return numberToSQLite(v, a)
	case Text:
		return textToSQLite(v, from, a)
	}
	return v, nil
}

func numberToSQLite(v Value, a affinity) (Value, error) {
	switch {
	case a == textAffinity:
		return v.text(), nil
	case a == realAffinity && v.Kind == Int:
		if n, ok := wholeNumber(float64(v.Int)); !ok || n != v.Int {
			return v, errRounded
		}
		return FloatValue(float64(v.Int)), nil
	case a == numericAffinity && v.Kind == Float:
		if n, ok := wholeNumber(v.Float); ok {
			return IntValue(n), nil
		}
	}
	return v, nil
}

func textToSQLite(v Value, from *Column, a affinity) (Value, error) {
	switch {
	case from.Class == ClassInstant:
		v = withoutZone(v)
	case from.Class == ClassDecimal && string(v.Bytes) == "NaN":
		return v, errNaN
	case from.Fold == FoldSpaces:
		v.Bytes = FoldSpaces.apply(v.Bytes)
	}
	if a == noAffinity || a == textAffinity {
		return v, nil
	}
	if _, numeric := scanNumeral(v.word()); !numeric && from.Class != ClassDecimal {
		return v, nil
	}
	d, ok := decimalOf(v)
	number := d.value()
	switch {
	case !ok || number.Kind == Text:
		return v, errors.New("SQLite would round it to a number; declare the column TEXT")
	case from.Class != ClassDecimal && from.Class != ClassJSON && !number.text().same(v):
		return v, errors.New("SQLite would turn the text into a number; declare the column TEXT")
	}
	return numberToSQLite(number, a)
}

func withoutZone(instant Value) Value {
	if t, err := momentOf(instant); err == nil {
		return printMoment(t, ClassTimestamp)
	}
	return instant
}

// sqliteSpelling is how SQLite stores a value that PostgreSQL printed as text.
func sqliteSpelling(c *Column, v Value) Value {
	switch c.Class {
	case ClassInstant:
		return withoutZone(v)
	case ClassDecimal:
		if d, ok := decimalOf(v); ok {
			return d.value()
		}
	}
	return v
}
