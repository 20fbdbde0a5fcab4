package ledger

import (
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
)

// This file encodes the value of a journal entry, which is a list of the names of pages.

// EncodeNames encodes sorted names. Each is written as the length of the prefix that it shares with
// the name before, and then the rest, because adjacent page names differ in few bytes.
func EncodeNames(names []string) (out []byte) {
	last := ""
	for _, name := range names {
		shared := 0
		for shared < min(len(name), len(last)) && name[shared] == last[shared] {
			shared++
		}
		out, last = pack.Bytes(pack.Count(out, shared), name[shared:]), name
	}
	return out
}

// DecodeNames undoes EncodeNames. It puts start in front of each name, and appends them to dst.
func DecodeNames(dst []string, start string, value []byte) ([]string, error) {
	r, last := pack.NewReader(value), start
	for r.More() {
		shared := r.Uvarint()
		if shared > uint64(len(last)-len(start)) {
			return dst, pack.ErrMalformed
		}
		last = last[:len(start)+int(shared)] + string(r.Bytes())
		dst = append(dst, last)
	}
	return dst, r.Close()
}
