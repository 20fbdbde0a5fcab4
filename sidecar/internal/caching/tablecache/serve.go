package tablecache

import (
	"context"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/progress"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/host/callrows"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// This file is how a full copy answers the calls of caches.

func (sv *Service) serveCaches() {
	m := sv.core.Mesh
	askOffer.Handle(m, sv.offer)
	askConfirm.Handle(m, sv.confirmCopy)
	askSubscribe.Handle(m, sv.subscribe)
	askFetch.Handle(m, sv.fetch)
	askWrite.Handle(m, sv.write)
	askInvalidations.Handle(m, sv.invalidations)
	askTrace.Handle(m, sv.recentWrites)
}

// shared finds a user's table, if it is in one of the asker's groups.
func (sv *Service) shared(s *core.Session, a tableRef) *store.Table {
	t := s.Store().Table(a.Table)
	if t == nil || t.IsSystem() || !slices.ContainsFunc(sv.core.GroupsOf(t.Def().Name), func(g string) bool { return slices.Contains(a.Groups, g) }) {
		return nil
	}
	return t
}

// serves reports whether a table is a complete copy that is not about to be dropped.
func (sv *Service) serves(s *core.Session, t *store.Table) bool {
	if t == nil || !t.FitToRead() {
		return false
	}
	// During a capture gap, stop serving only while the recovery can make progress or is
	// restoring rows. One that waits for another full copy may wait for ever, and the caches
	// have no other source.
	if t.InCaptureGap() && (t.CaptureGap().Restoring || sv.recovering(s) != "") {
		return false
	}
	c := sv.table(t.Name())
	return c == nil || c.fullCopy.Stays()
}

func (sv *Service) offer(ctx context.Context, _ rpc.Node, a tableRef) (report progress.Report, o offer, err error) {
	err = sv.core.Do(ctx, func(s *core.Session) error {
		report = progress.ReportOn(s)
		if t := sv.shared(s, a); t != nil {
			sv.describeCandidacy(&o, t)
			o.Serves = sv.serves(s, t)
			if o.Full {
				// A copy that is still being made counts for all that it is bound to receive.
				report.Have[a.Table] = t.Vector().Join(t.InitialCopyTarget())
			}
		}
		return nil
	})
	return report, o, err
}

// confirmCopy waits until this node has the writes of one that wants to drop its copy, puts
// them on disk, and answers with all that it has there.
func (sv *Service) confirmCopy(ctx context.Context, _ rpc.Node, k confirmRequest) (have version.Vector, err error) {
	err = sv.core.Await(ctx, func(s *core.Session) (bool, error) {
		t := sv.shared(s, k.tableRef)
		if !sv.serves(s, t) || t.InCaptureGap() || t.Parked() > 0 {
			return false, errNoCompleteCopy
		}
		if !s.Laziness().Want(t, k.Have) {
			return false, nil
		}
		have = t.Vector().Join(nil)
		return true, s.Store().Flush(dbadapter.Durable)
	})
	return have, err
}

func (sv *Service) fetch(ctx context.Context, from rpc.Node, r fetchRequest) (answer fetchAnswer, err error) {
	sub, err := sv.subscription(r.ID, from)
	if err != nil {
		return answer, err
	}
	if len(r.After) > 0 {
		if covered, err := sv.freshness.Cover(ctx, sub.name, r.After, coverTime); !covered {
			return fetchAnswer{Behind: true}, err
		}
	}
	var unreached []string
	if r.Urgent {
		reach, err := sv.freshness.Refresh(ctx, sub.name)
		unreached = reach.Unreached
		if err != nil {
			return answer, err
		}
	}
	err = sv.serve(ctx, sub, func(s *core.Session) error {
		keys, index := make([]dbadapter.Key, len(r.Keys)), make(map[dbadapter.Key]int, len(r.Keys))
		for i, key := range r.Keys {
			if len(r.Tags) != len(r.Keys) || !dbadapter.Row(key).Holds(len(sub.table.Def().Key)) {
				return errMalformed
			}
			keys[i], index[dbadapter.Key(key)] = dbadapter.Key(key), i
		}
		delta, rest, err := s.Store().Rows().Export(sub.table, keys)
		if err != nil {
			return err
		}
		answer = fetchAnswer{Unreached: unreached}
		var changed []store.VersionedRow
		for _, row := range callrows.OfDelta(delta) {
			if row.Version.Erased {
				continue
			}
			if i := index[row.Key]; r.Tags[i] == tagOf(row.Version, row.Row) {
				answer.Same = append(answer.Same, i)
			} else {
				changed = append(changed, row)
			}
		}
		answer.Rows = callrows.Encode(sub.layout, changed...)
		for _, key := range rest {
			answer.Later = append(answer.Later, index[key])
		}
		sv.mu.Lock()
		defer sv.mu.Unlock()
		if sv.subscriptions[r.ID] != sub {
			return errUnsubscribed
		}
		for _, key := range keys {
			sub.watch(key)
		}
		answer.Changes = sub.changes
		return nil
	})
	return answer, err
}

// write answers once a cache's writes are on disk here.
func (sv *Service) write(ctx context.Context, from rpc.Node, r writeRequest) (answer store.Receipt, err error) {
	sub, err := sv.subscription(r.ID, from)
	if err != nil {
		return answer, err
	}
	rows, err := r.Rows.Decode(sub.theirs)
	if err != nil || len(r.Bases) != len(rows) {
		return answer, errMalformed
	}
	writes := make([]store.Write, len(rows))
	var bases version.Vector
	for i, row := range rows {
		w := &writes[i]
		w.VersionedRow, w.Base = row, r.Bases[i]
		if w.Base.Seq > 0 {
			bases.Add(w.Base.Dot())
		}
	}
	// The versions that these writes replaced should arrive here first. Wait for them only
	// briefly, since they may have been lost with their node.
	if _, err := sv.freshness.Cover(ctx, sub.name, bases, coverTime); err != nil {
		return answer, err
	}
	err = sv.serve(ctx, sub, func(s *core.Session) (err error) {
		if answer.Became == nil {
			receipt, err := s.Store().Caches().Accept(sub.table, writes)
			if err != nil {
				return err
			}
			answer = receipt
			sv.mu.Lock()
			for i := range writes {
				// The cache learns the row's new version from the answer, so it needs no
				// invalidation.
				delete(sub.pending, writes[i].Key)
				sub.watch(writes[i].Key)
			}
			sv.mu.Unlock()
		}
		return s.Store().Flush(dbadapter.Durable)
	})
	return answer, err
}
