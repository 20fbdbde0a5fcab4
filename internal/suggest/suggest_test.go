package suggest

import "testing"

func TestNearest(t *testing.T) {
	candidates := []string{"db", "peers", "Orders", "order_lines", "größe"}
	for word, want := range map[string]string{
		"peer": "peers", "pears": "peers", "bd": "db", "ORDRES": "Orders", "orderlines": "order_lines",
		"grüße": "größe", "customers": "", "xy": "", "": "",
	} {
		if got := Nearest(word, candidates); got != want {
			t.Errorf("Nearest(%q) = %q, want %q", word, got, want)
		}
	}
}
