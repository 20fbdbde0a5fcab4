package ledger

import (
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
)

// EncodeNames writes sorted names, each as the length that it shares with the
// one before and then the rest.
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

// DecodeNames appends each name, after start, to dst.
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
