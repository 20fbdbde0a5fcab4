package sqlite

import (
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"runtime"
	"sync"
	"time"

	"github.com/fsnotify/fsnotify"
	"golang.org/x/sys/unix"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/dbadapter/sqlite/internal/sqlitec"
)

const (
	recheckMin = 50 * time.Microsecond
	// With file events, polling only covers for those that were lost.
	pollWithEvents    = 250 * time.Millisecond
	pollWithoutEvents = 10 * time.Millisecond
)

// watcher notices other connections' commits.
type watcher struct {
	file    *file
	events  *fsnotify.Watcher // nil where there are none
	stirred chan struct{}     // holds a signal if the files were written
	relay   sync.WaitGroup
	poll    time.Duration
	active  time.Time // of the last event or news

	mu   sync.Mutex // keeps close from a look in progress
	conn *sqlitec.Conn
	seen struct{ data, schema, logEnd int64 }
}

func newWatcher(conn *sqlitec.Conn, f *file, logger *slog.Logger) *watcher {
	w := &watcher{conn: conn, file: f, stirred: make(chan struct{}, 1), poll: pollWithoutEvents}
	// On other systems fsnotify opens the files that it watches. Closing any descriptor of a
	// file drops all of the process's POSIX locks on it, SQLite's among them.
	if runtime.GOOS != "linux" {
		return w
	}
	events, err := fsnotify.NewWatcher()
	if err == nil {
		err = events.Add(filepath.Dir(f.path))
		if err != nil {
			events.Close()
		}
	}
	if err != nil {
		logger.Warn("no file events, so polling for changes; raise fs.inotify.max_user_instances", "path", f.path, "error", err)
		return w
	}
	w.events, w.poll = events, pollWithEvents
	w.relay.Go(w.relayEvents)
	return w
}

// relayEvents folds any number of events into one signal.
func (w *watcher) relayEvents() {
	wal := w.file.path + "-wal"
	for {
		select {
		case event, open := <-w.events.Events:
			if !open {
				return
			}
			if event.Name != wal && event.Name != w.file.path {
				continue
			}
		case <-w.events.Errors: // events were lost
		}
		select {
		case w.stirred <- struct{}{}:
		default:
			// The last signal has not been taken yet, so another would add nothing. While this
			// goroutine sleeps, the kernel merges repeated events, which is cheaper than
			// reading each.
			time.Sleep(time.Millisecond)
		}
	}
}

func (w *watcher) close() {
	if w == nil {
		return
	}
	if w.events != nil {
		w.events.Close()
		w.relay.Wait()
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.conn.Close()
}

// Wait implements dbadapter.Database.
func (d *DB) Wait(ctx context.Context) (dbadapter.News, error) {
	w := d.watcher
	for ctx.Err() == nil {
		news, err := w.look()
		if news != (dbadapter.News{}) {
			w.active = time.Now()
			return news, nil
		}
		if err != nil && !errors.Is(err, dbadapter.ErrBusy) {
			return dbadapter.News{}, err
		}
		// A commit is written before it is visible, and no event marks the moment
		// that it becomes so. Look again soon after an event, then ever less often.
		delay := min(max(time.Since(w.active)/2, recheckMin), w.poll)
		w.sleep(ctx, delay)
		if delay >= pollWithoutEvents && w.file.check() != nil {
			return dbadapter.News{Changes: true, Schema: true}, nil // the next Snapshot says what is wrong
		}
	}
	return dbadapter.News{}, ctx.Err()
}

// sleep returns early at a file event.
func (w *watcher) sleep(ctx context.Context, delay time.Duration) {
	if delay < 250*time.Microsecond {
		// Go's timers would round this up to a millisecond.
		timeout := unix.NsecToTimeval(delay.Nanoseconds())
		_, _ = unix.Select(0, nil, nil, nil, &timeout) // an interruption only makes the look earlier
		return
	}
	select {
	case <-w.stirred:
		w.active = time.Now()
	case <-time.After(delay):
	case <-ctx.Done():
	}
}

// look reports what has changed since it last reported.
func (w *watcher) look() (news dbadapter.News, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	now := w.seen
	now.data, err = w.conn.Int("PRAGMA data_version")
	if err != nil || now.data == w.seen.data {
		return news, err
	}
	now.schema, err = w.conn.Int("PRAGMA schema_version")
	if err != nil {
		return news, err
	}
	// rowcast's own commits move data_version too, but not the end of the log.
	now.logEnd, err = w.conn.Int("SELECT max(id) FROM _rowcast_changes")
	if err != nil && !sqlitec.Has(err, sqlitec.Generic) { // a missing log is a change of schema
		return news, err
	}
	news = dbadapter.News{Changes: now.logEnd != w.seen.logEnd, Schema: now.schema != w.seen.schema}
	w.seen = now
	return news, nil
}
