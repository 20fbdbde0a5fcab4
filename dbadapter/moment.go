package dbadapter

import (
	"errors"
	"regexp"
	"time"
)

const day = 24 * time.Hour

var (
	errNoMoment  = errors.New("it is not an ISO date or time, such as 2031-01-02 03:04:05")
	errAmbiguous = errors.New("the number is not clearly a Unix time; write it as ISO text")
)

// momentOf reads a date, a timestamp or a Unix time of the years 1 to 9999, and
// cuts it to microseconds. With no zone it is in UTC, as SQLite's functions assume.
func momentOf(v Value) (time.Time, error) {
	t, ok := isoMoment(v.word())
	if !ok {
		d, ok := decimalOf(v)
		if !ok {
			return t, errNoMoment
		}
		return unixMoment(d)
	}
	if t.Year() < 1 || t.Year() > 9999 {
		return t, errRange
	}
	return t, nil
}

// unixMoment reads only numbers whose size shows their unit: seconds from 1973, and
// milli-, micro- and nanoseconds from 2001, all until 2286. Outside those lie
// Julian days, .NET ticks and dates such as 20310102.
func unixMoment(d decimal) (time.Time, error) {
	var secondDigits int
	switch {
	case d.negative || d.infinite:
		return time.Time{}, errAmbiguous
	case d.digits == "" || d.point == 9:
		secondDigits = 9
	case d.point == 10 || d.point == 13 || d.point == 16 || d.point == 19:
		secondDigits = 10
	default:
		return time.Time{}, errAmbiguous
	}
	var micros int64
	for i := range secondDigits + 6 {
		micros = micros*10 + int64(d.digit(i)-'0')
	}
	return time.UnixMicro(micros).UTC(), nil
}

func isoMoment(s scanner) (time.Time, bool) {
	year, okYear := s.field("", 4, 9999)
	month, okMonth := s.field("-", 2, 12)
	date, okDate := s.field("-", 2, 31)
	t := time.Date(year, time.Month(month), date, 0, 0, 0, 0, time.UTC)
	if !okYear || !okMonth || !okDate || int(t.Month()) != month {
		return t, false
	}
	if !s.skip(" ") && !s.skip("T") && !s.skip("t") {
		return t, len(s) == 0
	}
	clock, okClock := s.clock()
	offset, okZone := s.zone()
	return t.Add(clock - offset), okClock && okZone
}

// clock reads HH:MM[:SS[.fraction]], up to 24:00.
func (s *scanner) clock() (time.Duration, bool) {
	hour, okHour := s.field("", 2, 24)
	minute, okMinute := s.field(":", 2, 59)
	second, okSecond := s.field(":", 2, 59)
	t := time.Duration(hour*3600+minute*60+second) * time.Second
	if okSecond && s.skip(".") {
		digits, unit := s.digits(), time.Second
		if len(digits) == 0 {
			return 0, false
		}
		for _, digit := range digits[:min(len(digits), 6)] {
			unit /= 10
			t += unit * time.Duration(digit-'0')
		}
	}
	return t, okHour && okMinute && t <= day
}

// goZoneName matches what time.Time's String puts after the offset, since some
// drivers store that.
var goZoneName = regexp.MustCompile(`^ ([A-Z][A-Za-z]{2,4}|[+-]\d{2,4})( m=[+-]\d+\.\d+)?$`)

// zone reads the rest of the text as an offset from UTC.
func (s *scanner) zone() (time.Duration, bool) {
	s.skip(" ")
	sign := s.sign()
	if sign == 0 {
		zone := string(*s)
		return 0, zone == "" || zone == "Z" || zone == "z" || zone == "UTC"
	}
	hour, ok := s.field("", 2, 15)
	minute, colon := s.field(":", 2, 59)
	if !colon {
		minute, _ = s.field("", 2, 59)
	}
	second, _ := s.field(":", 2, 59)
	return time.Duration(sign*(hour*3600+minute*60+second)) * time.Second, ok && (len(*s) == 0 || goZoneName.Match(*s))
}

// printMoment spells t as PostgreSQL does in a class.
func printMoment(t time.Time, class Class) Value {
	layout := "2006-01-02 15:04:05.999999"
	if class == ClassDate {
		layout = time.DateOnly
	}
	text := t.AppendFormat(make([]byte, 0, 32), layout)
	if class == ClassInstant {
		text = append(text, "+00"...)
	}
	return Value{Kind: Text, Bytes: text}
}

func timeOfDay(v Value) (time.Duration, bool) {
	s := scanner(v.word())
	t, ok := s.clock()
	return t, ok && len(s) == 0
}

func printTime(t time.Duration) Value {
	if t == day {
		return TextValue("24:00:00")
	}
	return Value{Kind: Text, Bytes: time.Time{}.Add(t).AppendFormat(nil, "15:04:05.999999")}
}

// farMoments match what PostgreSQL prints outside the years 1 to 9999. Those
// travel as text, so only that one spelling is taken back.
var farMoments = map[Class]*regexp.Regexp{
	ClassDate:      farMoment(``),
	ClassTimestamp: farMoment(printedClock),
	ClassInstant:   farMoment(printedClock + `\+00`),
}

const printedClock = ` ([01]\d|2[0-3]):[0-5]\d:[0-5]\d(\.\d{0,5}[1-9])?`

func farMoment(clock string) *regexp.Regexp {
	return regexp.MustCompile(`^(-?infinity|\d{4}-\d\d-\d\d` + clock + ` BC|[1-9]\d{4,6}-\d\d-\d\d` + clock + `)$`)
}
