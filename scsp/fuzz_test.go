package scsp

import (
	"encoding/hex"
	"go/build"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/scsp/internal/packet"
)

// FuzzSessionReceive replaces part of one packet of a real exchange, mends its checksum, and
// lets the exchange go on. Whatever that did, the two sides must be able to start afresh.
func FuzzSessionReceive(f *testing.F) {
	for i := range uint8(24) {
		f.Add(i%3 == 0, i, uint16(i)*3, []byte{i, 0xFF})
		f.Add(false, i, uint16(0xFFF0), []byte{0x80})
	}
	f.Fuzz(func(t *testing.T, plain bool, victim uint8, offset uint16, patch []byte) {
		p := newPair(t, 1, Config{Plain: plain, PacketBytesMax: 256}, faults{delay: ms})
		p.a.offers, p.b.offers = summaries("a", 20), summaries("b", 3)
		p.a.Flood(numbered(1, 600))
		sent := 0
		p.tap = func(encoded []byte) {
			sent++
			if sent == int(victim)+1 {
				forged := forge(encoded, int(offset), patch)
				_, _ = p.a.Receive(p.now, forged), p.b.Receive(p.now, forged)
			}
		}
		p.runFor(100 * ms)
		_ = p.a.Receive(p.now, patch)
		p.tap = nil
		p.a.abort(nil)
		p.b.abort(nil)
		p.align()
	})
}

func forge(encoded []byte, offset int, patch []byte) []byte {
	b := append([]byte(nil), encoded...)
	copy(b[offset%len(b):], patch)
	b[4], b[5] = 0, 0
	sum := 0
	for i, octet := range b {
		sum += int(octet) << (8 * (1 - i%2))
	}
	checksum := ^uint16((sum-1)%0xFFFF + 1)
	b[4], b[5] = byte(checksum>>8), byte(checksum)
	return b
}

func TestForgedPacketsPassTheChecksum(t *testing.T) {
	hello := newEnd(t, "a", 1, Config{}).Drain(0).Packets[0]
	forged := forge(hello, 18, []byte{0x12, 0x34})
	if group, ok := GroupOf(forged); !ok || group != 0x1234 || mustDecode(t, forged).GroupID != group {
		t.Errorf("got group %#x", group)
	}
	b := newEnd(t, "b", 1, Config{})
	wantError(t, []error{b.Receive(0, forged)}, "group 4660")
	if b.Counters().Drops != 1 || b.State() != Waiting {
		t.Errorf("%d drops, state %v", b.Counters().Drops, b.State())
	}
}

func TestRFC_B32_VendorExtensionBytes(t *testing.T) {
	x := extension{flags: 2, from: 0xA00000001, to: 0xB00000002, deadMillis: 10000, number: 7, restBytes: 300}
	const common = "027263" + "01" + "02" + "0000000a00000001" + "0000000b00000002"
	for kind, own := range map[packet.Type]string{
		packet.Hello:      "00002710",
		packet.CA:         "",
		packet.CSURequest: "0000000000000007" + "0000012c",
		packet.CSUS:       "0000000000000007",
		packet.CSUReply:   "0000000000000007" + "05",
	} {
		x.early = nil
		if kind == packet.CSUReply {
			x.early = []byte{5}
		}
		value := x.encode(kind)[0].Value
		if got := hex.EncodeToString(value); got != common+own {
			t.Errorf("%v: got %s, want %s", kind, got, common+own)
		}
		if _, err := decodeExtension(kind, value[:len(value)-len(x.early)-1]); err == nil {
			t.Errorf("%v: a short extension was accepted", kind)
		}
	}
}

func TestSession_NewerNeighbourIsMetAtOurVersion(t *testing.T) {
	hello := mustDecode(t, newEnd(t, "b", 1, Config{}).Drain(0).Packets[0])
	ours := &hello.Extensions[0]
	ours.Value[len(vendorID)] = formatVersion + 1
	ours.Value = append(ours.Value, "a later field"...)
	hello.Extensions = append([]packet.Extension{{Type: packet.ExtensionVendor, Value: []byte("other")}, {Type: 99}}, *ours)
	a := newEnd(t, "a", 1, Config{})
	if err := a.Receive(0, hello.Append(nil)); err != nil || !a.Extended() {
		t.Errorf("error %v, extended %v", err, a.Extended())
	}
}

func TestImportsNoSourceOfChance(t *testing.T) {
	for _, dir := range []string{".", "internal/packet"} {
		pkg, err := build.ImportDir(dir, 0)
		if err != nil {
			t.Fatal(err)
		}
		for _, path := range pkg.Imports {
			root, _, _ := strings.Cut(path, "/")
			switch {
			case strings.HasSuffix(path, "/scsp/internal/packet"):
			case root == "net", root == "os", root == "database", root == "sync", root == "github.com", strings.Contains(path, "rand"):
				t.Errorf("%s imports %s", dir, path)
			}
		}
	}
}
