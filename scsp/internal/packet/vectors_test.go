package packet

import (
	"bytes"
	"crypto/hmac"
	"crypto/md5"
	"encoding/hex"
	"encoding/json"
	"errors"
	"hash"
	"os"
	"reflect"
	"testing"

	"github.com/rowcast/rowcast/internal/samples"
)

type hexString string

func (h *hexString) UnmarshalText(text []byte) error {
	b, err := hex.DecodeString(string(text))
	*h = hexString(b)
	return err
}

type vector struct {
	Name   string
	Hex    hexString
	Action string    `json:"recommended_receiver_action"`
	Key    hexString `json:"hmac_key"`
	Fields struct {
		Type          Type
		Flags         uint16
		CASequence    uint32      `json:"ca_sequence"`
		HelloInterval uint16      `json:"hello_interval"`
		DeadFactor    uint16      `json:"dead_factor"`
		FamilyID      uint16      `json:"family_id"`
		ProtocolID    uint16      `json:"protocol_id"`
		GroupID       uint16      `json:"server_group_id"`
		Sender        hexString   `json:"sender_id"`
		Receiver      hexString   `json:"receiver_id"`
		MoreReceivers []hexString `json:"additional_receiver_ids"`
		Records       []struct {
			Null       bool
			Hops       uint16    `json:"hop_count"`
			Sequence   int32     `json:"csa_sequence"`
			Key        hexString `json:"cache_key"`
			Originator hexString `json:"originator_id"`
			Data       hexString `json:"protocol_data"`
		}
		Extensions []struct {
			Type  uint16
			Value hexString
			SPI   uint32
		}
	}
}

func (v vector) packet() Packet {
	f := v.Fields
	p := Packet{
		Type: f.Type, CASequence: f.CASequence, HelloInterval: f.HelloInterval, DeadFactor: f.DeadFactor, FamilyID: f.FamilyID,
		ProtocolID: f.ProtocolID, GroupID: f.GroupID, Flags: f.Flags, Sender: string(f.Sender), Receiver: string(f.Receiver),
	}
	for _, id := range f.MoreReceivers {
		p.MoreReceivers = append(p.MoreReceivers, string(id))
	}
	for _, r := range f.Records {
		p.Records = append(p.Records, Record{r.Hops, r.Null, r.Sequence, string(r.Key), string(r.Originator), append([]byte(nil), r.Data...)})
	}
	for _, e := range f.Extensions {
		if e.Type != extensionEnd {
			p.Extensions = append(p.Extensions, Extension{e.Type, []byte(e.Value)})
		}
	}
	return p
}

func loadVectors(t *testing.T) (vectors []vector) {
	text, err := os.ReadFile(samples.Path(t, "scsp-vectors.json"))
	if err == nil {
		err = json.Unmarshal(text, &vectors)
	}
	if err != nil || len(vectors) == 0 {
		t.Fatalf("read %d vectors: %v", len(vectors), err)
	}
	return vectors
}

func TestRFC_B_Vectors(t *testing.T) {
	for _, v := range loadVectors(t) {
		t.Run(v.Name, func(t *testing.T) {
			got, err := Decode([]byte(v.Hex))
			if v.Action == "reject" {
				if !errors.Is(err, ErrMalformed) {
					t.Fatalf("got %v, want it rejected", err)
				}
				return
			}
			if want := v.packet(); err != nil || !reflect.DeepEqual(got, want) {
				t.Fatalf("got %+v, %v\nwant %+v", got, err, want)
			}
			if encoded := got.Append(nil); string(encoded) != string(v.Hex) {
				t.Errorf("got %x\nwant %x", encoded, v.Hex)
			}
		})
	}
}

func TestRFC_B31_HMACMD5Vector(t *testing.T) {
	for _, v := range loadVectors(t) {
		if v.Key == "" {
			continue
		}
		newMAC := func() hash.Hash { return hmac.New(md5.New, []byte(v.Key)) }
		p := v.packet()
		p.Extensions = nil
		if got := Sign(p.Append(nil), v.Fields.Extensions[0].SPI, nil, newMAC); string(got) != string(v.Hex) {
			t.Errorf("got %x\nwant %x", got, v.Hex)
		}
		if got, err := Verify([]byte(v.Hex), newMAC); err != nil || !bytes.Equal(got, p.Append(nil)) {
			t.Errorf("got %x, %v", got, err)
		}
		return
	}
	t.Fatal("no vector has a key")
}
