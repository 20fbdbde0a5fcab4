package store

import (
	"encoding/binary"
	"maps"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// The journal lists, by origin and sequence, the pages that each commit gave a
// version. It lets a peer catch up at the cost of what it missed.
//
// It has two generations. When the newer outweighs the table's pages, the older
// is dropped: a peer that far behind is served as cheaply by reading every page.
type journalState struct {
	Generation uint32 `json:"generation,omitempty"`
	Weight     int    `json:"weight,omitempty"` // of the newer generation, in page names
	Pages      int    `json:"pages,omitempty"`  // that the table has, roughly
	// Trimmed covers every entry that was dropped.
	Trimmed version.Vector `json:"trimmed,omitempty"`
}

const (
	// entryWeight is what an entry costs besides its page names.
	entryWeight = 8
	// listedPagesMax bounds the names that one catch-up holds in memory.
	listedPagesMax = 500_000
)

// listing is one journal entry in the making.
type listing struct {
	seq   uint32 // the greatest
	pages []*page
}

func (d *draft) list(p *page, dot version.Dot) {
	l := d.listed[dot.Origin]
	if l == nil {
		if l = new(listing); d.listed == nil {
			d.listed = map[version.Origin]*listing{}
		}
		d.listed[dot.Origin] = l
	}
	if l.seq = max(l.seq, dot.Seq); p.listed != dot.Origin {
		p.listed, l.pages = dot.Origin, append(l.pages, p)
	}
}

func journalKey(t *Table, generation uint32, parts ...uint64) string {
	key := binary.BigEndian.AppendUint32([]byte(prefix(keyJournal, t.number())), generation)
	for _, part := range parts {
		key = binary.BigEndian.AppendUint64(key, part)
	}
	return string(key)
}

// journalPosition orders an origin's entries by sequence. Pieces of a transfer
// may share one, so random bits follow.
func journalPosition(seq, random uint32) uint64 { return uint64(seq)<<32 | uint64(random) }

func (w *work) sealJournal(d *draft) error {
	if len(d.listed) == 0 {
		return nil
	}
	t, journal := d.table, &d.state.Journal
	if journal.Weight > max(w.store.opts.Limits.JournalWeight, journal.Pages) {
		if err := w.dropGeneration(d); err != nil {
			return err
		}
	}
	for _, origin := range slices.Sorted(maps.Keys(d.listed)) {
		l := d.listed[origin]
		names := make([]string, len(l.pages))
		for i, p := range l.pages {
			names[i] = ledgerKey(keyPage, t.number(), p.name)[prefixBytes:]
		}
		slices.Sort(names)
		random := w.store.opts.Random()
		key := journalKey(t, journal.Generation, uint64(origin), journalPosition(l.seq, uint32(random>>32)))
		if !d.advance.Covers(version.Dot{Origin: origin, Seq: l.seq}) {
			key = string(binary.BigEndian.AppendUint32([]byte(key), uint32(random)))
		}
		w.put(key, encodeNames(slices.Compact(names)))
		d.weight += entryWeight + len(names)
	}
	journal.Weight += d.weight
	return nil
}

func (w *work) dropGeneration(d *draft) error {
	journal := &d.edit().Journal
	trimmed := journal.Trimmed.Join(nil)
	w.stats.Trims++
	err := w.each(journalKey(d.table, 0), journalKey(d.table, journal.Generation), func(e dbadapter.Entry) (bool, error) {
		r := pack.NewReader([]byte(e.Key[prefixBytes+4:]))
		trimmed.Add(version.Dot{Origin: version.Origin(r.Uint64()), Seq: r.Uint32()})
		w.put(e.Key, nil)
		return true, nil
	})
	journal.Generation, journal.Weight, journal.Trimmed = journal.Generation+1, 0, trimmed
	return err
}

// encodeNames writes sorted names, each as the length that it shares with the
// one before and then the rest.
func encodeNames(names []string) (out []byte) {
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

// decodeNames appends each name, after start, to dst.
func decodeNames(dst []string, start string, value []byte) ([]string, error) {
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

// listedPages returns, in order, the ledger keys of all the pages that may hold
// a version which have does not cover. ok is false if the journal cannot tell.
func (w *work) listedPages(t *Table, have version.Vector) (keys []string, ok bool, err error) {
	// A version that came in a piece may have replaced one that the vector covers.
	journal, missed := t.state.Journal, t.vector.Join(t.state.Awaited).Beyond(have)
	if !have.CoversAll(journal.Trimmed) || len(missed) > max(journal.Pages, 64) {
		return nil, false, nil
	}
	start := prefix(keyPage, t.number())
	for generation := max(journal.Generation, 1) - 1; generation <= journal.Generation; generation++ {
		for _, dot := range missed {
			from := journalKey(t, generation, uint64(dot.Origin), journalPosition(have[dot.Origin]+1, 0))
			to := prefixEnd(journalKey(t, generation, uint64(dot.Origin)))
			err := w.each(from, to, func(e dbadapter.Entry) (more bool, err error) {
				keys, err = decodeNames(keys, start, e.Value)
				return len(keys) <= listedPagesMax, damaged(t, err)
			})
			if err != nil || len(keys) > listedPagesMax {
				return nil, false, err
			}
		}
	}
	slices.Sort(keys)
	return slices.Compact(keys), true, nil
}
