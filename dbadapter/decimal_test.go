package dbadapter

import (
	"math/big"
	"testing"
)

func FuzzDecimal(f *testing.F) {
	for _, text := range []string{"0", "-12.500", ".5e-3", "1e400", "9223372036854775808", "0.30000000000000004", "-Infinity"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		d, ok := parseDecimal([]byte(text))
		if !ok {
			return
		}
		printed := d.print(d.scale)
		if len(printed) > maxWholeDigits+maxFractionDigits+len("-0.") {
			t.Fatalf("it is printed in %d bytes", len(printed))
		}
		if again, ok := parseDecimal(printed); !ok || again != d {
			t.Fatalf("%+v came back from %s as %+v", d, printed, again)
		}
		if again, ok := decimalOf(d.value()); !ok || again.scientific() != d.scientific() {
			t.Fatalf("%+v came back from %s as %+v", d, d.value().excerpt(), again)
		}
		if d.digits != "" && len(printed) < 1000 {
			want, _ := new(big.Rat).SetString(text)
			if got, _ := new(big.Rat).SetString(string(printed)); want != nil && got.Cmp(want) != 0 {
				t.Fatalf("it is printed as %s", printed)
			}
		}
	})
}
