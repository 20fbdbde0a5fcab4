package postgres

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
)

const (
	// The pause between polls is a share of the time since the last change.
	pauseMin   = time.Millisecond
	pauseMax   = 40 * time.Millisecond
	pauseShare = 50

	schemaInterval = time.Second
)

const pollSQL = `SELECT pg_current_snapshot()::text, EXISTS (` + entriesSQL + `)`

// fingerprintSQL changes with any catalog row that Describe reads: a row that
// is rewritten gets a new xmin. Temporary tables come and go without news.
// Views count too, as cached queries read through them.
const fingerprintSQL = `
	WITH r AS MATERIALIZED (
		SELECT oid, xmin FROM pg_class WHERE oid >= 16384 AND relkind IN ('r', 'p', 'f') AND relpersistence <> 't')
	SELECT concat(count(*), ' ', sum(hashint8(xmin::text::int8))) FROM (
		SELECT xmin FROM r
		UNION ALL SELECT x.xmin FROM r, LATERAL (
			SELECT xmin FROM pg_attribute WHERE attrelid = r.oid AND attnum > 0
			UNION ALL SELECT xmin FROM pg_index WHERE indrelid = r.oid
			UNION ALL SELECT xmin FROM pg_constraint WHERE conrelid = r.oid
			UNION ALL SELECT xmin FROM pg_inherits WHERE inhrelid = r.oid OFFSET 0) x
		UNION ALL SELECT xmin FROM pg_trigger WHERE oid >= 16384 AND NOT tgisinternal
		UNION ALL SELECT xmin FROM pg_proc WHERE oid >= 16384 AND pronamespace::regnamespace::text !~ '^pg_temp'
		UNION ALL SELECT xmin FROM pg_constraint WHERE contypid >= 16384
		UNION ALL SELECT xmin FROM pg_cast WHERE oid >= 16384
		UNION ALL SELECT xmin FROM pg_operator WHERE oid >= 16384
		UNION ALL SELECT xmin FROM pg_statistic_ext
		UNION ALL SELECT xmin FROM pg_namespace WHERE nspname !~ '^pg_'
		UNION ALL SELECT w.xmin FROM pg_rewrite w JOIN pg_class v ON v.oid = w.ev_class WHERE w.oid >= 16384 AND v.relpersistence <> 't'
		UNION ALL SELECT xmin FROM pg_enum
		UNION ALL SELECT xmin FROM pg_auth_members) catalog`

// watcher polls for news on a session of its own. NOTIFY would be quicker, but
// in a trigger it makes all the application's commits take turns.
type watcher struct {
	closing context.Context
	stop    context.CancelFunc

	mu          sync.Mutex // held by Wait, so that close can wait for it
	conn        *conn
	unread      spans
	snapshot    string // of the last poll
	polled      time.Time
	changed     time.Time
	fingerprint string
	inspected   time.Time // when fingerprint was taken
	inspectedAt string    // and the snapshot before that
}

func newWatcher(c *conn) *watcher {
	w := &watcher{conn: c, unread: wholeLog(), changed: time.Now()}
	w.closing, w.stop = context.WithCancel(context.Background())
	return w
}

// Wait implements dbadapter.Database.
func (db *DB) Wait(ctx context.Context) (news dbadapter.News, err error) {
	w := db.watcher
	w.mu.Lock()
	defer w.mu.Unlock()

	// Interrupting a query ends its session, so one gets a moment to finish.
	queries, interrupt := context.WithCancel(w.closing)
	defer interrupt()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(2*time.Second, interrupt) })()

	timer := time.NewTimer(w.pause())
	defer timer.Stop()
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-w.closing.Done():
			return news, errors.New("the database is closed")
		case <-timer.C:
			news, err = w.poll(queries)
			if errors.Is(err, dbadapter.ErrBusy) {
				err = nil
			}
			if news.Changes || news.Schema || err != nil {
				return news, err
			}
			timer.Reset(w.pause())
		}
	}
	return news, ctx.Err()
}

func (w *watcher) pause() time.Duration {
	return min(max(time.Since(w.changed)/pauseShare, pauseMin), pauseMax) - time.Since(w.polled)
}

func (w *watcher) poll(ctx context.Context) (news dbadapter.News, err error) {
	w.polled = time.Now()
	err = w.conn.run(ctx, call{sql: pollSQL, own: true, params: append(w.unread.params(), int8Param(1)), row: func(v [][]byte) (err error) {
		if string(v[0]) != w.snapshot {
			w.snapshot = string(v[0])
			w.unread, err = unseenBy(v[0])
		}
		news.Changes = v[1][0] == 't'
		return err
	}})
	if news.Changes {
		w.changed = w.polled
	}
	// No transaction has ended, so no migration has, if the snapshot is the same.
	if err == nil && w.snapshot != w.inspectedAt && time.Since(w.inspected) >= schemaInterval {
		news.Schema, err = w.schemaChanged(ctx)
	}
	return news, err
}

func (w *watcher) schemaChanged(ctx context.Context) (changed bool, err error) {
	err = w.conn.run(ctx, call{sql: fingerprintSQL, row: func(v [][]byte) error {
		changed = string(v[0]) != w.fingerprint
		w.fingerprint, w.inspected, w.inspectedAt = string(v[0]), time.Now(), w.snapshot
		return nil
	}})
	return changed, err
}

func (w *watcher) close() error {
	if w == nil {
		return nil
	}
	w.stop()
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.conn.close()
}
