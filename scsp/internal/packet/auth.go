package packet

import (
	"crypto/subtle"
	"errors"
	"hash"
)

// ErrUnauthenticated reports a packet whose authentication extension is missing or wrong.
var ErrUnauthenticated = errors.New("SCSP packet fails authentication")

const spiBytes = 4

// SignOverhead is the most that Sign adds to a packet.
func SignOverhead(trailerBytes, macBytes int) int {
	return 2*extensionHeaderBytes + spiBytes + trailerBytes + macBytes
}

// Sign returns a copy of a packet that Append wrote, with the authentication extension (B.3.1)
// as its last. The extension's value is spi, trailer and the MAC, which covers the whole packet
// with the MAC and checksum fields zero. The result must fit BytesMax: see SignOverhead.
func Sign(encoded []byte, spi uint32, trailer []byte, newMAC func() hash.Hash) []byte {
	mac := newMAC()
	b := make([]byte, 0, len(encoded)+SignOverhead(len(trailer), mac.Size()))
	extensionsAt := int(be.Uint16(encoded[extensionsOffset:]))
	if extensionsAt == 0 {
		extensionsAt = len(encoded)
		b = append(b, encoded...)
	} else {
		b = append(b, encoded[:len(encoded)-extensionHeaderBytes]...)
	}
	b = appendWords(b, ExtensionAuth, uint16(spiBytes+len(trailer)+mac.Size()))
	b = append(be.AppendUint32(b, spi), trailer...)
	macAt := len(b)
	b = b[:macAt+mac.Size()+extensionHeaderBytes] // a zero MAC, and End
	setLengths(b, extensionsAt)
	mac.Write(b)
	copy(b[macAt:], mac.Sum(nil))
	setChecksum(b)
	return b
}

// Credentials returns the SPI and trailer that a packet claims, so that the caller can choose
// a key. They deserve no trust until Verify succeeds. The trailer aliases signed.
func Credentials(signed []byte, macBytes int) (spi uint32, trailer []byte, err error) {
	start, end, err := findAuth(signed, macBytes)
	if err != nil {
		return 0, nil, err
	}
	value := signed[start+extensionHeaderBytes : end-macBytes]
	return be.Uint32(value), value[spiBytes:], nil
}

// Verify checks a packet's MAC and returns a copy of it as it was before Sign.
func Verify(signed []byte, newMAC func() hash.Hash) ([]byte, error) {
	mac := newMAC()
	start, end, err := findAuth(signed, mac.Size())
	if err != nil {
		return nil, err
	}
	b := append([]byte(nil), signed...)
	clear(b[end-mac.Size() : end])
	be.PutUint16(b[checksumOffset:], 0)
	mac.Write(b)
	if subtle.ConstantTimeCompare(mac.Sum(nil), signed[end-mac.Size():end]) != 1 {
		return nil, ErrUnauthenticated
	}
	b = append(b[:start], b[end:]...)
	extensionsAt := int(be.Uint16(b[extensionsOffset:]))
	if len(b) == extensionsAt+extensionHeaderBytes { // only End is left
		b, extensionsAt = b[:extensionsAt], 0
	}
	setLengths(b, extensionsAt)
	setChecksum(b)
	return b, nil
}

// findAuth returns the bounds of the authentication extension, its header included.
func findAuth(b []byte, macBytes int) (start, end int, err error) {
	body, encoded, err := split(b)
	if err != nil {
		return 0, 0, err
	}
	extensions, err := decodeExtensions(encoded)
	if err != nil {
		return 0, 0, err
	}
	end = len(body)
	for _, e := range extensions {
		start, end = end, end+extensionHeaderBytes+len(e.Value)
		if e.Type == ExtensionAuth && len(e.Value) >= spiBytes+macBytes {
			return start, end, nil
		}
	}
	return 0, 0, ErrUnauthenticated
}
