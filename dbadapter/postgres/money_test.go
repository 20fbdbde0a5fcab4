package postgres

import "testing"

func TestCurrencyMovesThePoint(t *testing.T) {
	yen, dinar := &currency{"￥", 0}, &currency{"KD", 3}
	for _, c := range []struct {
		currency                *currency
		printed, amount, parsed string
	}{
		{yen, "$15.00", "￥1,500", "15.00"}, {yen, "-$0.05", "-￥5", "-0.05"}, {yen, "$0.00", "￥0", "0.00"},
		{dinar, "$12,345.67", "KD1,234.567", "12345.67"}, {dinar, "$0.01", "KD0.001", "0.01"},
	} {
		amount := c.currency.fromDollars([]byte(c.printed))
		parsed, _ := c.currency.toDollars(amount)
		if string(amount) != c.amount || string(parsed) != c.parsed {
			t.Errorf("%s is %s and then %s, want %s and %s", c.printed, amount, parsed, c.amount, c.parsed)
		}
	}
	for _, text := range []string{"1.5", "1,5", "€3", "", "99999999999999999999"} {
		if parsed, ok := yen.toDollars([]byte(text)); ok {
			t.Errorf("%q is taken for %s", text, parsed)
		}
	}
}
