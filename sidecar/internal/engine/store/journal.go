package store

import (
	"encoding/binary"
	"maps"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// The journal lists, by origin and sequence, the pages in which each commit stored a version. With
// it, finding what a peer has missed costs in proportion to what it missed, not to the size of the
// table.
//
// The journal has two generations. When the newer lists more names than the table has pages, the
// older is dropped, because a peer that far behind is served as cheaply by reading every page.

// journalState is what a table's state records of its journal.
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
	// listedPagesMax bounds the names that one catch-up keeps in memory.
	listedPagesMax = 500_000
)

// journalEntry is one journal entry in the making.
type journalEntry struct {
	seq   uint32 // the greatest
	pages []*ledger.Page
}

// addToJournal notes that a page has got a version with the given dot.
func (d *draft) addToJournal(p *ledger.Page, dot version.Dot) {
	l := d.journal[dot.Origin]
	if l == nil {
		l = new(journalEntry)
		if d.journal == nil {
			d.journal = map[version.Origin]*journalEntry{}
		}
		d.journal[dot.Origin] = l
	}
	l.seq = max(l.seq, dot.Seq)
	if p.JournalOrigin != dot.Origin {
		p.JournalOrigin, l.pages = dot.Origin, append(l.pages, p)
	}
}

func journalKey(t *Table, generation uint32, parts ...uint64) string {
	key := binary.BigEndian.AppendUint32([]byte(ledger.Prefix(ledger.Journal, t.number())), generation)
	for _, part := range parts {
		key = binary.BigEndian.AppendUint64(key, part)
	}
	return string(key)
}

// journalPosition orders an origin's entries by sequence. Several pieces of a transfer may have
// the same sequence, so random bits follow it to keep one entry from overwriting another.
func journalPosition(seq, random uint32) uint64 { return uint64(seq)<<32 | uint64(random) }

// sealJournal writes a draft's journal entries, one for each origin. It first starts a new
// generation if the present one is full.
func (w *work) sealJournal(d *draft) error {
	if len(d.journal) == 0 {
		return nil
	}
	t, journal := d.table, &d.state.Journal
	if journal.Weight > max(w.store.opts.Limits.JournalWeight, journal.Pages) {
		if err := w.dropGeneration(d); err != nil {
			return err
		}
	}
	for _, origin := range slices.Sorted(maps.Keys(d.journal)) {
		l := d.journal[origin]
		names := make([]string, len(l.pages))
		for i, p := range l.pages {
			names[i] = ledger.Key(ledger.Pages, t.number(), p.Name)[ledger.PrefixBytes:]
		}
		slices.Sort(names)
		random := w.store.opts.Random()
		key := journalKey(t, journal.Generation, uint64(origin), journalPosition(l.seq, uint32(random>>32)))
		if !d.advance.Covers(version.Dot{Origin: origin, Seq: l.seq}) {
			key = string(binary.BigEndian.AppendUint32([]byte(key), uint32(random)))
		}
		w.Put(key, ledger.EncodeNames(slices.Compact(names)))
		d.weight += entryWeight + len(names)
	}
	journal.Weight += d.weight
	return nil
}

// dropGeneration deletes the older generation, adds its dots to Trimmed, and starts a new one.
func (w *work) dropGeneration(d *draft) error {
	journal := &d.edit().Journal
	trimmed := journal.Trimmed.Join(nil)
	w.stats.Trims++
	err := w.Each(journalKey(d.table, 0), journalKey(d.table, journal.Generation), func(e dbadapter.Entry) (bool, error) {
		r := pack.NewReader([]byte(e.Key[ledger.PrefixBytes+4:]))
		trimmed.Add(version.Dot{Origin: version.Origin(r.Uint64()), Seq: r.Uint32()})
		w.Put(e.Key, nil)
		return true, nil
	})
	journal.Generation, journal.Weight, journal.Trimmed = journal.Generation+1, 0, trimmed
	return err
}

// listedPages returns, in order, the ledger keys of all the pages that may have a version which
// have does not cover. ok is false if the journal cannot tell, or if reading every page is
// cheaper.
func (w *work) listedPages(t *Table, have version.Vector) (keys []string, ok bool, err error) {
	// The missing dots are searched too. A version that came in a piece is beyond the vector, but
	// it may have replaced one that the vector covers and the peer lacks.
	journal, missed := t.state.Journal, t.vector.Join(t.state.Missing).Beyond(have)
	if !have.CoversAll(journal.Trimmed) || len(missed) > max(journal.Pages, 64) {
		return nil, false, nil
	}
	start := ledger.Prefix(ledger.Pages, t.number())
	for generation := max(journal.Generation, 1) - 1; generation <= journal.Generation; generation++ {
		for _, dot := range missed {
			from := journalKey(t, generation, uint64(dot.Origin), journalPosition(have[dot.Origin]+1, 0))
			to := ledger.PrefixEnd(journalKey(t, generation, uint64(dot.Origin)))
			err := w.Each(from, to, func(e dbadapter.Entry) (more bool, err error) {
				keys, err = ledger.DecodeNames(keys, start, e.Value)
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
