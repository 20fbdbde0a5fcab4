package current

import (
	"context"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/core"
	"github.com/rowcast/rowcast/sidecar/internal/pack"
	"github.com/rowcast/rowcast/sidecar/internal/store"
	"github.com/rowcast/rowcast/sidecar/internal/version"
)

// A token is, in base64: its format, an origin, each table's name and sequence,
// and a checksum. The format makes it start with a letter, never with a dash.
const tokenFormat = 1

// ErrBadToken is the error for text that no node gave out.
var ErrBadToken = errors.New("that is not a token, or only part of one; get one with rowcast token or POST /v1/token")

// Token stands for all that this node's application has committed to the tables that pick returns.
func (v *Service) Token(ctx context.Context, pick func(*core.Session) ([]*store.Table, error)) (token string, err error) {
	err = v.core.Do(ctx, func(s *core.Session) error {
		tables, err := pick(s)
		if err != nil {
			return err
		}
		origin, seqs, err := s.Store().Sign(tables)
		if err != nil {
			return err
		}
		for _, t := range tables {
			if t.Partial() && len(t.Vector()) > 0 {
				return fmt.Errorf("a token cannot stand for writes to table %q, which is a cache here; name the other tables, or read with mode=urgent", t.Def().Name)
			}
		}
		raw := binary.BigEndian.AppendUint64([]byte{tokenFormat}, uint64(origin))
		raw = pack.Count(raw, len(tables))
		for i, t := range tables {
			raw = binary.AppendUvarint(pack.Bytes(raw, t.Name()), uint64(seqs[i]))
		}
		token = base64.RawURLEncoding.EncodeToString(binary.BigEndian.AppendUint32(raw, crc32.ChecksumIEEE(raw)))
		// After a crash an unrecorded cut comes again under another origin, and nobody would ever cover this one.
		return s.Store().Flush(dbadapter.Durable)
	})
	return token, err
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
	if r.Close() != nil {
		return nil, ErrBadToken
	}
	return f, nil
}

// AwaitToken returns once this node has the writes that a token stands for, in the tables that it replicates.
func (v *Service) AwaitToken(ctx context.Context, token string) error {
	target, err := parseToken(token)
	if err != nil {
		return err
	}
	var lacks string
	err = v.core.Await(ctx, func(s *core.Session) (bool, error) {
		lacks = ""
		if state := v.core.Copy(); state != api.CopyReady {
			lacks = "is " + string(state)
		}
		for _, t := range s.UserTables() {
			if t.Partial() && len(target[t.Name()]) > 0 {
				return false, fmt.Errorf("the token has writes to table %q, which is a cache here; read it with mode=urgent", t.Def().Name)
			}
			if !s.Want(t, target[t.Name()]) {
				lacks = fmt.Sprintf("lacks writes to table %q", t.Def().Name)
			}
		}
		return lacks == "", nil
	})
	if err != nil && ctx.Err() != nil && lacks != "" {
		return fmt.Errorf("the token is not covered in time: this node %s; rowcast status shows whether it reaches their writer", lacks)
	}
	return err
}
