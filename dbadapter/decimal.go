package dbadapter

import (
	"bytes"
	"math"
	"strconv"
	"strings"
)

// PostgreSQL's limits on the digits before and after the point.
const (
	maxWholeDigits    = 131072
	maxFractionDigits = 16383
)

// decimal is the exact number 0.digits × 10^point, or an infinity.
type decimal struct {
	negative, infinite bool
	digits             string // with no zero at either end
	point              int
	scale              int // digits after the point as it was written, zeros included
}

// decimalOf reads a number of any Kind. A Float stands for the shortest decimal
// that names it, unless it equals an Int.
func decimalOf(v Value) (decimal, bool) {
	if v.Kind == Float {
		if n, ok := wholeNumber(v.Float); ok {
			return parseDecimal(strconv.AppendInt(nil, n, 10))
		}
		return parseDecimal(strconv.AppendFloat(nil, v.Float, 'e', -1, 64))
	}
	return parseDecimal(v.word())
}

func wholeNumber(f float64) (int64, bool) {
	if f != math.Trunc(f) || f < math.MinInt64 || f >= math.MaxInt64 {
		return 0, false
	}
	return int64(f), true
}

// numeral is the parts of a text that SQLite would take for a number.
type numeral struct {
	negative                  bool
	whole, fraction, exponent []byte
}

func scanNumeral(text []byte) (n numeral, ok bool) {
	s := scanner(text)
	n.negative = s.sign() < 0
	n.whole = s.digits()
	if s.skip(".") {
		n.fraction = s.digits()
	}
	if len(n.whole)+len(n.fraction) == 0 {
		return n, false
	}
	if s.skip("e") || s.skip("E") {
		n.exponent = s
		s.sign()
		if len(s.digits()) == 0 {
			return n, false
		}
	}
	return n, len(s) == 0
}

// parseDecimal fails on NaN, and on what PostgreSQL's numeric could not hold.
func parseDecimal(text []byte) (d decimal, ok bool) {
	n, ok := scanNumeral(text)
	if !ok {
		s := scanner(text)
		d = decimal{negative: s.sign() < 0, infinite: true}
		return d, bytes.EqualFold(s, []byte("inf")) || bytes.EqualFold(s, []byte("infinity"))
	}
	var exponent int64
	if n.exponent != nil {
		var err error
		exponent, err = strconv.ParseInt(string(n.exponent), 10, 24)
		if err != nil {
			return d, false
		}
	}
	all := strings.TrimLeft(string(n.whole)+string(n.fraction), "0")
	d.scale = max(len(n.fraction)-int(exponent), 0)
	if all != "" {
		d.negative, d.digits, d.point = n.negative, strings.TrimRight(all, "0"), len(all)-len(n.fraction)+int(exponent)
	}
	return d, d.point <= maxWholeDigits && d.scale <= maxFractionDigits
}

// fits reports whether d needs no more than that many digits after the point,
// which may be negative.
func (d decimal) fits(scale int) bool { return d.digits == "" || len(d.digits)-d.point <= scale }

// print spells d as PostgreSQL does, with at least scale digits after the point.
func (d decimal) print(scale int) []byte {
	var text []byte
	if d.negative {
		text = append(text, '-')
	}
	if d.infinite {
		return append(text, "Infinity"...)
	}
	for i := min(d.point-1, 0); i < max(len(d.digits), d.point+max(scale, 0)); i++ {
		if i == d.point {
			text = append(text, '.')
		}
		text = append(text, d.digit(i))
	}
	return text
}

func (d decimal) digit(i int) byte {
	if i < 0 || i >= len(d.digits) {
		return '0'
	}
	return d.digits[i]
}

// scientific is a spelling whose length does not depend on the exponent.
func (d decimal) scientific() string {
	text := "0." + d.digits + "0e" + strconv.Itoa(d.point)
	if d.infinite {
		text = "Inf"
	}
	if d.negative {
		return "-" + text
	}
	return text
}

// float is the nearest float64, and whether that names d.
func (d decimal) float() (f float64, exact bool) {
	f, _ = strconv.ParseFloat(d.scientific(), 64) // a range error leaves an infinity, which is inexact
	back, _ := decimalOf(FloatValue(f))
	back.scale = d.scale
	return f, back == d
}

// value is d as an Int, or else as a Float, or else as Text: the first that is exact.
func (d decimal) value() Value {
	if !d.infinite && d.fits(0) && d.point <= 19 {
		if n, err := strconv.ParseInt(string(d.print(0)), 10, 64); err == nil {
			return IntValue(n)
		}
	}
	if f, exact := d.float(); exact {
		return FloatValue(f)
	}
	return Value{Kind: Text, Bytes: d.print(0)}
}

// denoised undoes the error of binary arithmetic, as in 0.1+0.2 or 100.1-100. A
// number is noisy if it has as many digits as a float64 does, and a run of zeros
// or nines just before its 15th digit or 10th decimal place, whichever is first.
func (d decimal) denoised() decimal {
	const run = 2
	const leastPoint = -19 // below this, a number is not what a subtraction left of zero
	places := min(10, 15-d.point)
	if len(d.digits) < 14 || len(d.digits) > 17 || places < run || d.point < leastPoint || d.fits(places) {
		return d
	}
	f, _ := d.float()
	if rounded, _ := parseDecimal(strconv.AppendFloat(nil, f, 'f', places, 64)); rounded.fits(places - run) {
		return rounded
	}
	return d
}

// shortestFloat4 is the float64 that is written as the float4 nearest to f is.
func shortestFloat4(f float64) float64 {
	short, _ := strconv.ParseFloat(strconv.FormatFloat(float64(float32(f)), 'e', -1, 32), 64) // it always parses
	return short
}

func canonicalNumber(v Value, class Class) (Value, bool) {
	if v.Kind == Int && class != classFloat4 {
		return v, true
	}
	if v.Kind == Float && (class == ClassFloat || class == ClassInteger) {
		if n, ok := wholeNumber(v.Float); ok {
			return IntValue(n), true
		}
		return v, true
	}
	d, ok := decimalOf(v)
	switch {
	case !ok:
		return v, false
	case class == ClassDecimal:
		d = d.denoised()
	case class == classFloat4:
		f, _ := d.float()
		d, _ = decimalOf(FloatValue(shortestFloat4(f)))
	}
	return d.value(), true
}
