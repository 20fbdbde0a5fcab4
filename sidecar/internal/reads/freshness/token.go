package freshness

import (
	"context"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/progress"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// A token is the base64 of: a format byte; this node's origin; the name and latest sequence number
// of each full copy; the name and dots of each table whose writes were forwarded to full copies;
// and a checksum. The format byte makes the text start with a letter, so a command line never
// takes it for a flag.
const tokenFormat = 1

// ErrBadToken is the error for text that no node gave out.
var ErrBadToken = errors.New("that is not a token, or only part of one; get one with rowcast token or POST /v1/token")

// Tokens lets an application read its own writes at another node: it takes a token
// where it wrote, and has the other node wait until it has what the token stands for.
type Tokens struct {
	core   *core.Core
	caches Caches
}

// NewTokens returns the tokens of a node.
func NewTokens(c *core.Core, caches Caches) *Tokens { return &Tokens{core: c, caches: caches} }

// Issue returns a token for all that this node's application has committed to the tables that pick returns.
func (tk *Tokens) Issue(ctx context.Context, pick func(*core.Session) ([]*store.Table, error)) (token string, err error) {
	for forwarded := map[string]bool{}; ; {
		var name, local string
		err = tk.core.Do(ctx, func(s *core.Session) error {
			tables, err := pick(s)
			if err != nil {
				return err
			}
			if i := slices.IndexFunc(tables, func(t *store.Table) bool { return t.Partial() && !forwarded[t.Name()] }); i >= 0 {
				name, local = tables[i].Name(), tables[i].Def().Name
				return nil
			}
			token, err = makeToken(s.Store(), tables)
			return err
		})
		if err != nil || name == "" {
			return token, err
		}
		if _, err := tk.caches.ForwardWrites(ctx, name); err != nil {
			return "", fmt.Errorf("the writes to table %q, which is a cache here, cannot be handed over: %w", local, err)
		}
		forwarded[name] = true
	}
}

func makeToken(s *store.Store, tables []*store.Table) (string, error) {
	full := slices.DeleteFunc(slices.Clone(tables), (*store.Table).Partial)
	origin, seqs, err := s.MarkOwnWrites(full)
	if err != nil {
		return "", err
	}
	raw := binary.BigEndian.AppendUint64([]byte{tokenFormat}, uint64(origin))
	raw = pack.Count(raw, len(full))
	for i, t := range full {
		raw = binary.AppendUvarint(pack.Bytes(raw, t.Name()), uint64(seqs[i]))
	}
	for _, t := range tables {
		// Full copies are included. One that was a cache until lately may not yet have received the writes
		// that it forwarded, and they carry another node's dots.
		if dots := t.ForwardedWrites().Dots(); len(dots) > 0 {
			raw = version.AppendDots(pack.Bytes(raw, t.Name()), dots)
		}
	}
	token := base64.RawURLEncoding.EncodeToString(binary.BigEndian.AppendUint32(raw, crc32.ChecksumIEEE(raw)))
	// The cuts must be on disk before the token is given out. After a crash, an unrecorded cut is made
	// again under another origin, and no node would ever cover the token.
	return token, s.Flush(dbadapter.Durable)
}

func parseToken(token string) (version.Frontier, error) {
	raw, err := base64.RawURLEncoding.DecodeString(token)
	body := len(raw) - crc32.Size
	if err != nil || body < 1 || raw[0] != tokenFormat || crc32.ChecksumIEEE(raw[:body]) != binary.BigEndian.Uint32(raw[body:]) {
		return nil, ErrBadToken
	}
	r, f := pack.NewReader(raw[1:body]), version.Frontier{}
	origin := version.Origin(r.Uint64())
	for range r.Count(2) {
		f.Add(string(r.Bytes()), version.Dot{Origin: origin, Seq: uint32(r.Uvarint())})
	}
	for r.More() {
		f.Add(string(r.Bytes()), version.ReadDots(r)...)
	}
	if r.Close() != nil {
		return nil, ErrBadToken
	}
	return f, nil
}

// Await returns once this node has the writes that a token stands for, in the tables that it replicates.
func (tk *Tokens) Await(ctx context.Context, token string) error {
	target, err := parseToken(token)
	if err != nil {
		return err
	}
	// A table may turn from a cache into a full copy meanwhile, so the full copies are checked again after each cache.
	caughtUp := map[string]bool{}
	for {
		var cached, localName string
		lacks, err := progress.Await(ctx, tk.core, progress.Goal{Frontier: target, Hurry: true, Ready: true, Then: func(s *core.Session) (bool, error) {
			for _, t := range s.UserTables() {
				if t.Partial() && len(target[t.Name()]) > 0 && !caughtUp[t.Name()] {
					cached, localName = t.Name(), t.Def().Name
					break
				}
			}
			return true, nil
		}})
		if err != nil {
			return explainTimeout(ctx, err, lacks)
		}
		if cached == "" {
			return nil
		}
		if err := tk.caches.CatchUp(ctx, cached, target[cached]); err != nil {
			lacks = fmt.Sprintf("caches table %q from a full copy that lacks writes to it", localName)
			return explainTimeout(ctx, fmt.Errorf("the cache of table %q: %w", cached, err), lacks)
		}
		caughtUp[cached] = true
	}
}

// explainTimeout replaces err with what the node lacked, if time has run out.
func explainTimeout(ctx context.Context, err error, lacks string) error {
	if ctx.Err() != nil && lacks != "" {
		return fmt.Errorf("the token is not covered in time: this node %s; rowcast status shows whether it reaches their writer", lacks)
	}
	return err
}
