package core

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/rowcast/rowcast/scsp"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

const (
	// mirrorPoll is how often a mirror's tables are looked at while nothing else happens.
	mirrorPoll = 100 * time.Millisecond
	// mirrorPatience is how long its Hellos wait for the database.
	mirrorPatience = time.Second
	// mirrorWindowBytes is the backlog at which no more rows are read for it, unless window_bytes is set.
	mirrorWindowBytes    = 4 << 20
	mirrorRecordBytesMax = 64 << 20
)

var (
	errMirrorDialled = errors.New("the other end is a mirror, not a rowcast node; let it dial this node instead")
	errMirrorGroups  = fmt.Errorf("a mirror gets the tables of the group %q, and this node is not in it", config.DefaultGroup)
)

// mirror is the link to an SCSP server that is no rowcast node. It aligns by the
// RFC's full exchange, and rows go one way only. The replica never hears of it,
// so it can neither change a row nor hold up a purge.
type mirror struct {
	peer    *Peer
	logger  *slog.Logger
	session *scsp.Session
	// feed is nil while there is no adjacency.
	feed *feed
	// sequence outlasts adjacencies. It is even, and no less than any that was sent or seen.
	sequence int64
	warned   map[string]bool
}

func (p *Peer) serveMirror(received <-chan []byte) (err error) {
	if p.Dialled {
		return errMirrorDialled
	}
	m := &mirror{peer: p, logger: p.session.core.Logger.With("address", p.Address), sequence: sequenceMin, warned: map[string]bool{}}
	for _, group := range p.session.core.Config().ServerGroups() {
		if group.Name == config.DefaultGroup {
			m.logger.Info("linked to a mirror")
			err = cmp.Or(m.run(received), context.Cause(p.ctx))
			m.logger.Info("the link to a mirror has ended", "cause", err)
			return err
		}
	}
	m.logger.Warn("refused a caller", "cause", errMirrorGroups)
	return errMirrorGroups
}

// restart has the neighbour align again, as with a server that has started anew.
func (m *mirror) restart() (err error) {
	cfg := wire.SessionConfig(m.peer.config, m.peer.session.ID, wire.MirrorGroup, rand.Uint32())
	cfg.RecordBytesMax = mirrorRecordBytesMax
	m.feed = nil
	m.session, err = scsp.NewSession(cfg)
	return err
}

func (m *mirror) run(received <-chan []byte) error {
	if err := m.restart(); err != nil {
		return err
	}
	s, timer := m.peer.session, time.NewTimer(0)
	defer timer.Stop()
	for answerBy := s.Now() + answerTimeout; s.Now() < answerBy; {
		select {
		case <-m.peer.ctx.Done():
			return nil
		case <-timer.C:
		case packet := <-received:
			m.receive(packet)
		}
		for range len(received) {
			m.receive(<-received)
		}
		work := m.session.Drain(s.Now())
		m.peer.packets.Put(work.Packets...)
		m.take(work)
		wait := min(work.Deadline-s.Now(), mirrorPoll)
		if m.feed != nil {
			if more, err := m.step(); err != nil {
				return err
			} else if more {
				wait = 0
			}
			answerBy = s.Now() + answerTimeout
		}
		timer.Reset(wait)
	}
	return errNoAnswer
}

func (m *mirror) receive(packet []byte) {
	// Other packets are dropped in the normal course, when an adjacency ends.
	if err := m.session.Receive(m.peer.session.Now(), packet); err != nil && m.session.Peer() == "" {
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
			f.shown, f.solicitsOwed = append(f.shown, work.Summaries...), f.solicitsOwed+1
		}
	}
}

// step does a piece of the feed's work, and reports whether there may be more.
func (m *mirror) step() (more bool, err error) {
	ctx, cancel := context.WithTimeout(m.peer.ctx, mirrorPatience)
	defer cancel()
	err = m.peer.session.submit(&job{ctx: ctx, run: func(s *Session) (done bool, err error) {
		more, err = m.feed.step(s)
		return true, err
	}})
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
