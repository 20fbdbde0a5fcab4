package transport

import (
	"crypto/tls"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
)

// A caller offers the protocol by ALPN, and after it one name for each of its keys.
const (
	protocolName  = "rowcast/1"
	keyNamePrefix = "rowcast-key/"
)

var errNotRowcast = errors.New("the other side does not speak " + protocolName)

// tlsAgreement is one side's part in one handshake: it finds the key that both sides hold.
// Trust comes from that key alone. TLS has each side prove that it holds the private half.
type tlsAgreement struct {
	keys  keyring
	key   *key // nil until one is agreed
	wrong bool // the caller named none of our keys
}

func (a *tlsAgreement) clientConfig() *tls.Config {
	protocols := []string{protocolName}
	for _, k := range a.keys {
		protocols = append(protocols, keyNamePrefix+hex.EncodeToString(k.id[:]))
	}
	return &tls.Config{
		MinVersion:         tls.VersionTLS13,
		NextProtos:         protocols,
		InsecureSkipVerify: true, // VerifyConnection checks the key, in place of names and dates
		VerifyConnection: func(state tls.ConnectionState) error {
			if state.NegotiatedProtocol != protocolName {
				return errNotRowcast
			}
			i := slices.IndexFunc(a.keys, func(k *key) bool { return k.shownIn(state) })
			if i < 0 {
				return ErrWrongSecret
			}
			a.key = a.keys[i]
			return nil
		},
		// TLS 1.3 verifies the server first, so a stranger never sees our certificate.
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			return &a.key.certificate, nil
		},
	}
}

func (a *tlsAgreement) serverConfig(decoy *key) *tls.Config {
	return &tls.Config{
		MinVersion:             tls.VersionTLS13,
		NextProtos:             []string{protocolName},
		ClientAuth:             tls.RequireAnyClientCert,
		SessionTicketsDisabled: true, // a resumed session would prove no key
		GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			if !slices.Contains(hello.SupportedProtos, protocolName) {
				return nil, errNotRowcast
			}
			a.key = a.keys.find(offeredKeys(hello.SupportedProtos)...)
			if a.key == nil {
				a.wrong = true
				return &decoy.certificate, nil
			}
			return &a.key.certificate, nil
		},
		VerifyConnection: func(state tls.ConnectionState) error {
			if a.key == nil || !a.key.shownIn(state) {
				return ErrWrongSecret
			}
			return nil
		},
	}
}

func offeredKeys(protocols []string) (ids []keyID) {
	for _, name := range protocols {
		if text, ok := strings.CutPrefix(name, keyNamePrefix); ok {
			if id, err := hex.DecodeString(text); err == nil && len(id) == keyIDBytes {
				ids = append(ids, keyID(id))
			}
		}
	}
	return ids
}

func (k *key) shownIn(state tls.ConnectionState) bool {
	return len(state.PeerCertificates) > 0 && k.public.Equal(state.PeerCertificates[0].PublicKey)
}
