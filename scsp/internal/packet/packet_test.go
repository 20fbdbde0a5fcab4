package packet

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"hash"
	"reflect"
	"testing"

	"pgregory.net/rapid"
)

func keyed(key string) func() hash.Hash {
	return func() hash.Hash { return hmac.New(sha256.New, []byte(key)) }
}

var packets = rapid.Custom(func(t *rapid.T) Packet {
	word := func() uint16 { return rapid.Uint16().Draw(t, "word") }
	count := func() int { return rapid.IntRange(0, 4).Draw(t, "count") }
	name := func() string { return string(rapid.SliceOfN(rapid.Byte(), 0, NameBytesMax).Draw(t, "name")) }
	data := func() []byte { return rapid.SliceOfN(rapid.Byte(), 1, 500).Draw(t, "data") }
	p := Packet{Type: Type(count() + 1), ProtocolID: word(), GroupID: word(), Flags: word(), Sender: name(), Receiver: name()}
	switch p.Type {
	case CA:
		p.CASequence = rapid.Uint32().Draw(t, "sequence")
	case Hello:
		p.HelloInterval, p.DeadFactor, p.FamilyID = word(), word(), word()
	}
	for range count() {
		if p.Type == Hello {
			p.MoreReceivers = append(p.MoreReceivers, name())
			continue
		}
		r := Record{Hops: word(), Null: count() == 0, Sequence: rapid.Int32().Draw(t, "sequence"), Key: name(), Originator: name()}
		if p.Type == CSURequest {
			r.Data = data()
		}
		p.Records = append(p.Records, r)
	}
	for i := range count() {
		p.Extensions = append(p.Extensions, Extension{ExtensionVendor + uint16(i), data()})
	}
	return p
})

func TestRFC_B2_RoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := packets.Draw(t, "packet")
		encoded := want.Append([]byte("odd"))[3:]
		got, err := Decode(encoded)
		if err != nil || !reflect.DeepEqual(got, want) || len(encoded) != want.Size() {
			t.Fatalf("got %+v, %v", got, err)
		}
		if group, ok := GroupOf(encoded); !ok || group != want.GroupID {
			t.Fatalf("GroupOf gave %d, %v", group, ok)
		}
		encoded[rapid.IntRange(0, len(encoded)-1).Draw(t, "at")] ^= rapid.ByteMin(1).Draw(t, "damage")
		if _, err := Decode(encoded); !errors.Is(err, ErrMalformed) {
			t.Fatalf("a damaged packet gave %v", err)
		}
	})
}

func TestRFC_B1_Checksum(t *testing.T) {
	check := func(b []byte, fatalf func(string, ...any)) {
		want := 0
		for i, octet := range b {
			want += int(octet) << (8 * (1 - i%2))
			want = want>>16 + want&0xFFFF
		}
		if got := sum(b); int(got) != want {
			fatalf("sum(%x) = %#x, want %#x", b, got, want)
		}
	}
	for size := range 100 {
		check(bytes.Repeat([]byte{0xFF}, size), t.Fatalf) // every addition carries
	}
	rapid.Check(t, func(t *rapid.T) { check(rapid.SliceOfN(rapid.Byte(), 30, 300).Draw(t, "bytes"), t.Fatalf) })
}

func TestRFC_B31_SignAndVerify(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		p, trailer := packets.Draw(t, "packet"), rapid.SliceOfN(rapid.Byte(), 0, 16).Draw(t, "trailer")
		encoded := p.Append(nil)
		signed := Sign(encoded, 7, trailer, keyed("right"))
		if _, err := Decode(signed); err != nil || len(signed) > len(encoded)+SignOverhead(len(trailer), sha256.Size) {
			t.Fatalf("%d bytes became %d: %v", len(encoded), len(signed), err)
		}
		if spi, got, err := Credentials(signed, sha256.Size); err != nil || spi != 7 || !bytes.Equal(got, trailer) {
			t.Fatalf("credentials %d, %x, %v", spi, got, err)
		}
		if got, err := Verify(signed, keyed("right")); err != nil || !bytes.Equal(got, encoded) {
			t.Fatalf("got %x, %v", got, err)
		}
		if _, err := Verify(signed, keyed("wrong")); !errors.Is(err, ErrUnauthenticated) {
			t.Fatalf("a wrong key gave %v", err)
		}
		if _, err := Verify(encoded, keyed("right")); !errors.Is(err, ErrUnauthenticated) {
			t.Fatalf("an unsigned packet gave %v", err)
		}
		signed[rapid.IntRange(fixedBytes, len(signed)-1).Draw(t, "at")] ^= rapid.ByteMin(1).Draw(t, "damage")
		if _, err := Verify(mended(signed), keyed("right")); err == nil {
			t.Fatal("an altered packet was accepted")
		}
	})
}

// mended returns b with a right size and checksum, so that damage reaches the deeper checks.
func mended(b []byte) []byte {
	b = bytes.Clone(b)
	if len(b) >= fixedBytes && len(b) <= BytesMax {
		setLengths(b, int(be.Uint16(b[extensionsOffset:])))
		setChecksum(b)
	}
	return b
}

func FuzzDecode(f *testing.F) {
	for seed := range 20 {
		p := packets.Example(seed)
		f.Add(p.Append(nil))
		f.Add(Sign(p.Append(nil), 1, []byte("counter"), keyed("key")))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		for _, b := range [][]byte{raw, mended(raw)} {
			_, _ = Verify(b, keyed("key"))
			_, _, _ = Credentials(b, sha256.Size)
			p, err := Decode(b)
			if err != nil {
				continue
			}
			if again, err := Decode(p.Append(nil)); err != nil || !reflect.DeepEqual(again, p) || p.Size() > len(b) {
				t.Fatalf("%+v came back as %+v, %v", p, again, err)
			}
		}
	})
}

func BenchmarkChecksum(b *testing.B) {
	data := make([]byte, BytesMax)
	b.SetBytes(BytesMax)
	for b.Loop() {
		sum(data)
	}
}
