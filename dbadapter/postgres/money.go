package postgres

import (
	"context"
	"regexp"
	"strconv"
	"strings"
)

// currency is the database's own lc_monetary, where that does not have two decimal places.
//
// A money value is a count of the smallest unit, and rowcast's sessions print it
// as dollars and cents whatever the locale. So the point has to be moved: 1,500
// yen print as $15.00. Such an amount travels with its own symbol, which makes a
// node that counts in cents refuse it rather than store a hundred times as much.
type currency struct {
	Symbol string
	Places int
}

// readCurrency must run before the session's lc_monetary is pinned. It returns
// nil where amounts have two decimal places.
func readCurrency(ctx context.Context, c *conn) (*currency, error) {
	found, err := queryJSON[currency](ctx, c, `SELECT json_build_object('places', scale(0::money::numeric),
		'symbol', CASE WHEN getdatabaseencoding() = 'UTF8' THEN translate(0::money::text, '0., ', '') END)`)
	if err != nil || found[0].Places == 2 {
		return nil, err
	}
	if found[0].Symbol == "" || strings.Contains(found[0].Symbol, "$") {
		found[0].Symbol = "¤"
	}
	return found[0], nil
}

var (
	dollarsPattern = regexp.MustCompile(`^-?\$[\d,]+\.\d\d$`)
	amountPattern  = regexp.MustCompile(`^(-?)(\d+|\d{1,3}(?:,\d{3})+)(?:\.(\d*))?$`)
)

// fromDollars respells a value that the session has printed.
func (m *currency) fromDollars(printed []byte) []byte {
	digits, negative := strings.CutPrefix(strings.NewReplacer("$", "", ",", "", ".", "").Replace(string(printed)), "-")
	whole, fraction := splitUnits(digits, m.Places)
	for i := len(whole) - 3; i > 0; i -= 3 {
		whole = whole[:i] + "," + whole[i:]
	}
	text := m.Symbol + whole
	if negative {
		text = "-" + text
	}
	if fraction != "" {
		text += "." + fraction
	}
	return []byte(text)
}

// toDollars respells an amount for the session to read, unless it is none or would be rounded.
func (m *currency) toDollars(text []byte) (dollars []byte, ok bool) {
	if dollarsPattern.Match(text) { // an older rowcast sent it, without moving the point
		return text, true
	}
	match := amountPattern.FindStringSubmatch(strings.Replace(string(text), m.Symbol, "", 1))
	if match == nil {
		return nil, false
	}
	fraction := strings.TrimRight(match[3], "0")
	if len(fraction) > m.Places {
		return nil, false
	}
	units := strings.ReplaceAll(match[2], ",", "") + fraction + strings.Repeat("0", m.Places-len(fraction))
	if _, err := strconv.ParseInt(match[1]+units, 10, 64); err != nil {
		return nil, false
	}
	whole, cents := splitUnits(units, 2)
	return []byte(match[1] + whole + "." + cents), true
}

// splitUnits puts the point into a count of the smallest unit.
func splitUnits(digits string, places int) (whole, fraction string) {
	digits = strings.TrimLeft(digits, "0")
	digits = strings.Repeat("0", max(places+1-len(digits), 0)) + digits
	return digits[:len(digits)-places], digits[len(digits)-places:]
}
