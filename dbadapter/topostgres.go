package dbadapter

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
	"unicode/utf8"
)

var errNoNumber = errors.New("it is not a number")

// toPostgres returns a value as the column would hold it, but for JSON and
// ClassOther, which are left for the server to read.
func toPostgres(v Value, to *Column) (Value, error) {
	switch to.Class {
	case ClassInteger:
		return toInteger(v, to)
	case ClassFloat:
		return toFloat(v, to)
	case ClassDecimal:
		return toDecimal(v, to)
	case ClassDate, ClassTimestamp, ClassInstant:
		return toMoment(v, to)
	case ClassTime:
		return toTime(v, to)
	case ClassBool:
		v, ok := boolOf(v)
		return v, unless(ok, "it is neither true nor false")
	case ClassUUID:
		v, ok := uuidOf(v)
		return v, unless(ok, "it is not a UUID")
	case ClassJSON:
		v = v.text()
		return v, unless(isJSON(v.Bytes), "it is not JSON")
	case ClassBlob:
		return BlobValue(v.Bytes), unless(v.hasBytes(), "it is a number, not bytes")
	}
	return toText(v.text(), to)
}

func unless(ok bool, cause string) error {
	if ok {
		return nil
	}
	return errors.New(cause)
}

func toInteger(v Value, to *Column) (Value, error) {
	if v.Kind != Int {
		d, ok := decimalOf(v)
		if !ok {
			return v, errNoNumber
		}
		if !d.fits(0) {
			return v, errRounded
		}
		v = d.value()
	}
	if v.Kind != Int || to.Size == 2 && v.Int != int64(int16(v.Int)) || to.Size == 4 && v.Int != int64(int32(v.Int)) {
		return v, errRange
	}
	return v, nil
}

func toFloat(v Value, to *Column) (Value, error) {
	if v.Kind == Float && !to.isFloat4() {
		return v, nil
	}
	d, ok := decimalOf(v)
	if !ok {
		return v, errNoNumber
	}
	f, exact := d.float()
	if !exact {
		return v, errRounded
	}
	if !to.isFloat4() {
		return FloatValue(f), nil
	}
	nearest, short := float64(float32(f)), shortestFloat4(f)
	if meant, _ := d.denoised().float(); nearest == f || short == f || short == meant {
		return FloatValue(nearest), nil
	}
	if math.IsInf(short, 0) {
		return v, errRange
	}
	return v, errRounded
}

func toDecimal(v Value, to *Column) (Value, error) {
	d, ok := decimalOf(v)
	if !ok {
		return v, errNoNumber
	}
	if to.Size == 0 {
		return Value{Kind: Text, Bytes: d.print(d.scale)}, nil
	}
	if v.Kind == Float && !d.fits(to.Scale) {
		d = d.denoised()
	}
	switch {
	case d.infinite || d.digits != "" && d.point > to.Size-to.Scale:
		return v, errRange
	case !d.fits(to.Scale):
		return v, errRounded
	}
	return Value{Kind: Text, Bytes: d.print(to.Scale)}, nil
}

func toText(v Value, to *Column) (Value, error) {
	switch {
	case bytes.IndexByte(v.Bytes, 0) >= 0:
		return v, errors.New("PostgreSQL's text cannot hold a NUL")
	case !utf8.Valid(v.Bytes):
		return v, errors.New("it is not valid UTF-8")
	case to.Labels != nil && !slices.ContainsFunc(to.Labels, func(label string) bool { return label == string(v.Bytes) }):
		return v, errors.New("it is not one of the enum's labels")
	case to.Size == 0 || to.Class != ClassText:
		return v, nil
	}
	padded := to.Fold == FoldSpaces
	if padded {
		v.Bytes = FoldSpaces.apply(v.Bytes)
	}
	room := to.Size - utf8.RuneCount(v.Bytes)
	if room < 0 {
		return v, fmt.Errorf("it is longer than %d characters", to.Size)
	}
	if padded {
		v.Bytes = slices.Concat(v.Bytes, bytes.Repeat([]byte{' '}, room))
	}
	return v, nil
}

func toMoment(v Value, to *Column) (Value, error) {
	t, err := momentOf(v)
	switch {
	case err != nil && v.Kind == Text && farMoments[to.Class].Match(v.Bytes):
		return v, nil
	case err != nil:
		return v, err
	case to.Class == ClassDate && !t.Truncate(day).Equal(t):
		return v, errors.New("its time of day would be lost")
	case time.Duration(t.Nanosecond())%to.tick() != 0:
		return v, errRounded
	}
	return printMoment(t, to.Class), nil
}

func toTime(v Value, to *Column) (Value, error) {
	t, ok := timeOfDay(v)
	switch {
	case !ok:
		return v, errors.New("it is not a time of day, such as 03:04:05")
	case t%to.tick() != 0:
		return v, errRounded
	}
	return printTime(t), nil
}

// tick is the finest time that the column keeps. A Scale of zero is no limit, so
// only the type tells of whole seconds.
func (c *Column) tick() time.Duration {
	switch {
	case c.Scale > 0 && c.Scale < 6:
		return time.Duration(math.Pow10(9 - c.Scale))
	case strings.Contains(cmp.Or(c.Base, c.Type), "(0)"):
		return time.Second
	}
	return time.Microsecond
}
