package bench

import (
	"math"
	"slices"
	"strconv"
	"time"
)

func finite(x float64) bool { return !math.IsNaN(x) && !math.IsInf(x, 0) }

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// percentile is the least value that the given percentage of values do not exceed.
func percentile(values []float64, percent int) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return sorted[max((len(sorted)*percent+99)/100, 1)-1]
}

// A Unit is that of a figure.
type Unit string

const (
	rowsPerSecond Unit = "rows/s"
	seconds       Unit = "s"
	milliseconds  Unit = "ms"
	microsPerRow  Unit = "µs/row"
	bytesPerRow   Unit = "B/row"
	megabytes     Unit = "MB"
	percentOfCore Unit = "%"
	times         Unit = "×"
)

func (u Unit) format(value float64) string {
	if u == times || u == percentOfCore {
		return number(value) + string(u)
	}
	return number(value) + " " + string(u)
}

// number keeps three significant digits, or all that are before the point.
func number(value float64) string {
	if math.Abs(value) < 100 {
		rounded, _ := strconv.ParseFloat(strconv.FormatFloat(value, 'g', 3, 64), 64)
		return strconv.FormatFloat(rounded, 'f', -1, 64)
	}
	digits := strconv.FormatFloat(value, 'f', 0, 64)
	for at := len(digits) - 3; at > 0 && digits[at-1] != '-'; at -= 3 {
		digits = digits[:at] + "," + digits[at:]
	}
	return digits
}

func count(n int) string { return number(float64(n)) }

func inMilliseconds(d time.Duration) float64 { return d.Seconds() * 1e3 }

func inMegabytes(bytes int64) float64 { return float64(bytes) / 1e6 }
