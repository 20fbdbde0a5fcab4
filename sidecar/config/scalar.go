package config

import (
	"errors"
	"fmt"
	"math"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// setScalar parses the text of one value, from the file or the environment, into its field.
// Its errors never quote the text, which may be a secret that strayed.
func setScalar(field reflect.Value, text string) (err error) {
	lower := word(text, "")
	switch target := field.Addr().Interface().(type) {
	case *string:
		*target = strings.TrimSpace(text)
	case *Secret:
		*target = Secret(text)
	case *bool:
		*target, err = parseBool(lower)
	case *int:
		*target, err = parseCount(lower)
	case *float64:
		*target, err = parseNumber(lower)
	case *time.Duration:
		*target, err = parseDuration(lower)
	case *Drift:
		*target, err = parseDrift(lower)
	default:
		panic(fmt.Sprintf("config: no parser for %T", target))
	}
	return err
}

func parseBool(text string) (bool, error) {
	switch text {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, errors.New("write true or false")
}

var (
	countPattern = regexp.MustCompile(`^(\d[\d_]*) ?(|kb|mb|kib|mib)$`)
	countUnits   = map[string]int{"": 1, "kb": 1e3, "mb": 1e6, "kib": 1 << 10, "mib": 1 << 20}
)

func parseCount(text string) (int, error) {
	if m := countPattern.FindStringSubmatch(text); m != nil {
		n, err := strconv.Atoi(strings.ReplaceAll(m[1], "_", ""))
		if unit := countUnits[m[2]]; err == nil && n <= math.MaxInt/unit {
			return n * unit, nil
		}
	}
	return 0, errors.New("write a whole number with no sign or separator, such as 1200")
}

var daysPattern = regexp.MustCompile(`^([\d.]+)d(.*)$`)

// parseDuration is time.ParseDuration with days as well.
func parseDuration(text string) (time.Duration, error) {
	text = strings.ReplaceAll(text, " ", "")
	if m := daysPattern.FindStringSubmatch(text); m != nil {
		if days, err := strconv.ParseFloat(m[1], 64); err == nil {
			text = strconv.FormatFloat(days*24, 'f', -1, 64) + "h" + m[2]
		}
	}
	// Zero would quietly stand for the default.
	if d, err := time.ParseDuration(text); err == nil && d > 0 {
		return d, nil
	}
	return 0, errors.New("write a time above zero with its unit, such as 500ms, 30s, 5m, 12h or 30d")
}

func parseNumber(text string) (float64, error) {
	n, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	if err != nil || math.IsNaN(n) || math.IsInf(n, 0) {
		return 0, errors.New("write a number such as 2 or 0.5")
	}
	return n, nil
}

func parseDrift(text string) (Drift, error) {
	number, percent := strings.CutSuffix(text, "%")
	amount, err := parseNumber(number)
	if err != nil {
		return Drift{}, errors.New("write an amount such as 0.5, or a share such as 2%")
	}
	return Drift{Amount: amount, Percent: percent}, nil
}
