// Package mirror sends a node's rows to a mirror: an SCSP server that is not a rowcast node.
//
// The two align by the full exchange of summaries in RFC 2334, and rows go one way only. The
// replica never hears of a mirror, so a mirror can neither change a row nor delay a purge.
package mirror

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/rowcast/rowcast/scsp"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

const (
	// pollInterval is how often the tables are checked for changes while nothing else happens.
	pollInterval = 100 * time.Millisecond
	// databaseWaitMax bounds a wait for the database. Hellos are sent from the same goroutine,
	// and the mirror would take a longer silence for a dead link.
	databaseWaitMax = time.Second
	// defaultWindowBytes is the backlog at which no more rows are read for a mirror, unless
	// window_bytes is set.
	defaultWindowBytes = 4 << 20
	recordBytesMax     = 64 << 20
)

var errNotInGroup = fmt.Errorf("a mirror gets the tables of the group %q, and this node is not in it", config.DefaultGroup)

// mirror runs the SCSP session with one mirror.
type mirror struct {
	link    *core.MirrorLink
	logger  *slog.Logger
	session *scsp.Session
	// feed is nil while the two ends do not hear each other's Hellos.
	feed *feed
	// sequence numbers the records. It is even, and no less than any that was sent or seen on
	// this connection, so that the mirror takes each new record for the latest.
	sequence int64
	warned   map[string]bool
}

// Serve runs the link to a mirror until it ends, and says why it did. It is a core.Options.ServeMirror.
func Serve(link *core.MirrorLink) error {
	m := &mirror{link: link, logger: link.Core.Logger.With("address", link.Address), sequence: sequenceMin, warned: map[string]bool{}}
	for _, group := range link.Core.Config().ServerGroups() {
		if group.Name == config.DefaultGroup {
			m.logger.Info("linked to a mirror")
			err := cmp.Or(m.run(), context.Cause(link.Context()))
			m.logger.Info("the link to a mirror has ended", "cause", err)
			return err
		}
	}
	m.logger.Warn("refused a caller", "cause", errNotInGroup)
	return errNotInGroup
}

// restart has the neighbour align again, as with a server that has started anew.
func (m *mirror) restart() (err error) {
	cfg := wire.SessionConfig(m.link.Config, m.link.Self, wire.MirrorGroup, rand.Uint32())
	cfg.RecordBytesMax = recordBytesMax
	m.feed = nil
	m.session, err = scsp.NewSession(cfg)
	return err
}

func (m *mirror) run() error {
	if err := m.restart(); err != nil {
		return err
	}
	timer := time.NewTimer(0)
	defer timer.Stop()
	for answerBy := m.link.Now() + core.AnswerTimeout; m.link.Now() < answerBy; {
		select {
		case <-m.link.Context().Done():
			return nil
		case <-timer.C:
		case packet := <-m.link.Received:
			m.receive(packet)
		}
		for range len(m.link.Received) {
			m.receive(<-m.link.Received)
		}
		work := m.session.Drain(m.link.Now())
		m.link.Send(work.Packets...)
		m.take(work)
		wait := min(work.Deadline-m.link.Now(), pollInterval)
		if m.feed != nil {
			if more, err := m.step(); err != nil {
				return err
			} else if more {
				wait = 0
			}
			answerBy = m.link.Now() + core.AnswerTimeout
		}
		timer.Reset(wait)
	}
	return core.ErrNoAnswer
}

func (m *mirror) receive(packet []byte) {
	// Warn only if the mirror has never been heard. Later, it is normal for a few packets to
	// be dropped when the session starts over.
	if err := m.session.Receive(m.link.Now(), packet); err != nil && m.session.Peer() == "" {
		m.warn("cannot use a mirror's packets", "cause", err)
	}
}

func (m *mirror) take(work scsp.Work) {
	if work.Err != nil {
		m.logger.Debug("serve a mirror", "error", work.Err)
	}
	if work.Down {
		m.feed = nil
	}
	if work.Up {
		m.feed = &feed{mirror: m}
	}
	if len(work.Records) > 0 {
		m.warn("a mirror's own records are dropped; to write rows, run a rowcast node")
	}
	if f := m.feed; f != nil {
		f.needSummaries, f.solicited = f.needSummaries || work.NeedSummaries, append(f.solicited, work.Solicited...)
		if len(work.Summaries) > 0 {
			f.theirSummaries, f.pagesToAnswer = append(f.theirSummaries, work.Summaries...), f.pagesToAnswer+1
		}
	}
}

// step does a piece of the feed's work, and reports whether there may be more.
func (m *mirror) step() (more bool, err error) {
	ctx, cancel := context.WithTimeout(m.link.Context(), databaseWaitMax)
	defer cancel()
	err = m.link.Do(ctx, func(s *core.Session) (err error) {
		more, err = m.feed.step(s)
		return err
	})
	switch {
	case err == errRealign:
		return true, m.restart()
	case err != nil && err == ctx.Err():
		return true, nil
	}
	return more, err
}

// warn logs a message once for the link.
func (m *mirror) warn(message string, args ...any) {
	if !m.warned[message] {
		m.warned[message] = true
		m.logger.Warn(message, args...)
	}
}
