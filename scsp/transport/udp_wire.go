package transport

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"slices"
)

// A datagram is either a signed SCSP packet, which starts with SCSP's version 1, or one of the
// control messages below, which open and close a link. All but a long knock have one size, so
// no reply is larger than what drew it.
const (
	controlMagic = "RC\x01" // the last byte is the format's version
	nonceBytes   = 16
	cookieBytes  = 24
	controlBytes = macAt + sha256.Size

	kindAt   = len(controlMagic)
	nonceAt  = kindAt + 1
	cookieAt = nonceAt + nonceBytes
	keyAt    = cookieAt + cookieBytes
	spiAt    = keyAt + keyIDBytes
	macAt    = spiAt + 4
)

type controlKind byte

// These are sent: never renumber.
const (
	kindKnock     controlKind = 1 // dialer: a fresh nonce, and the keys it holds
	kindRefusal   controlKind = 2 // listener: it holds none of them; has no MAC
	kindChallenge controlKind = 3 // listener: a cookie, so that it need keep nothing yet
	kindProof     controlKind = 4 // dialer: the cookie back, under a MAC
	kindWelcome   controlKind = 5 // listener: the link exists, and this is its SPI
	kindGoodbye   controlKind = 6 // either: the link is closed
)

type (
	nonce  [nonceBytes]byte
	cookie [cookieBytes]byte
)

// control is a control message. A knock has only kind, nonce and offered.
type control struct {
	kind    controlKind
	nonce   nonce
	cookie  cookie
	key     keyID
	spi     uint32
	offered []keyID
}

// encodeKnock offers as many keys as fit the smallest datagram.
func encodeKnock(n nonce, keys keyring) []byte {
	b := append(append([]byte(controlMagic), byte(kindKnock)), n[:]...)
	for _, k := range keys[:min(len(keys), (datagramBytesMin-cookieAt)/keyIDBytes)] {
		b = append(b, k.id[:]...)
	}
	return append(b, make([]byte, max(0, controlBytes-len(b)))...)
}

// encode signs the message, or leaves its MAC zero if there is no key.
func (m control) encode(macKey []byte) []byte {
	b := slices.Concat([]byte(controlMagic), []byte{byte(m.kind)}, m.nonce[:], m.cookie[:], m.key[:])
	b = binary.BigEndian.AppendUint32(b, m.spi)
	if macKey == nil {
		return append(b, make([]byte, sha256.Size)...)
	}
	return append(b, macOf(macKey, b)...)
}

// decodeControl reads a control message. It deserves no trust until signedWith says so.
func decodeControl(b []byte) (m control, ok bool) {
	if len(b) < controlBytes || len(b) > datagramBytesMin || !bytes.HasPrefix(b, []byte(controlMagic)) {
		return m, false
	}
	m.kind, m.nonce = controlKind(b[kindAt]), nonce(b[nonceAt:])
	if m.kind == kindKnock {
		for rest := b[cookieAt:]; len(rest) >= keyIDBytes; rest = rest[keyIDBytes:] {
			m.offered = append(m.offered, keyID(rest))
		}
		return m, true
	}
	m.cookie, m.key, m.spi = cookie(b[cookieAt:]), keyID(b[keyAt:]), binary.BigEndian.Uint32(b[spiAt:])
	return m, len(b) == controlBytes
}

// signedWith checks the MAC of a datagram that decodeControl has accepted.
func signedWith(macKey, datagram []byte) bool {
	return hmac.Equal(macOf(macKey, datagram[:macAt]), datagram[macAt:])
}

func macOf(macKey, message []byte) []byte {
	mac := hmac.New(sha256.New, macKey)
	mac.Write(message)
	return mac.Sum(nil)
}

// linkKeys derives a key for each direction of one link. Each side has put something fresh in,
// so a packet of an earlier link, or of the other direction, fails its MAC.
func linkKeys(k *key, n nonce, c cookie) (fromDialer, fromListener []byte) {
	salt := slices.Concat(n[:], c[:])
	return deriveBytes(k.datagram, salt, "dialer", sha256.Size), deriveBytes(k.datagram, salt, "listener", sha256.Size)
}

// A packet that this many later ones have overtaken counts as lost.
const replayWindowPackets = 1024

// replayWindow admits each counter at most once. Counters start at 1.
type replayWindow struct {
	newest uint64
	seen   [replayWindowPackets]uint64 // the last counter admitted in each slot
}

func (w *replayWindow) admit(counter uint64) bool {
	slot := &w.seen[counter%replayWindowPackets]
	if counter <= *slot || counter < w.newest && w.newest-counter >= replayWindowPackets {
		return false
	}
	*slot, w.newest = counter, max(w.newest, counter)
	return true
}
