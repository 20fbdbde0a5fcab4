package freshness

import (
	"encoding/base64"
	"encoding/binary"
	"hash/crc32"
	"testing"
)

// FuzzToken mends the checksum, or hardly any input would get past it.
func FuzzToken(f *testing.F) {
	f.Add([]byte("\x01origin..\x02\x01a\x07\x02bc\x80\x01"))
	f.Fuzz(func(t *testing.T, raw []byte) {
		if _, err := parseToken(string(raw)); err != nil && err != ErrBadToken {
			t.Fatal(err)
		}
		token := base64.RawURLEncoding.EncodeToString(binary.BigEndian.AppendUint32(raw[:len(raw):len(raw)], crc32.ChecksumIEEE(raw)))
		frontier, err := parseToken(token)
		if err != nil {
			return
		}
		for table, vector := range frontier {
			if len(frontier) > len(raw)/2 || len(vector) > len(raw)/8 {
				t.Fatalf("one of %d tables, %q, has the vector %v", len(frontier), table, vector)
			}
		}
		if _, err := parseToken(token[:len(token)-1]); err == nil {
			t.Fatalf("part of %s passes for a token", token)
		}
	})
}
