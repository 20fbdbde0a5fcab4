package transport

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"math/big"
	"net/netip"
	"slices"
)

const keyIDBytes = 8

// keyID lets a caller say which secrets it holds without showing them.
type keyID [keyIDBytes]byte

// key is everything that is derived from one secret.
type key struct {
	id          keyID
	open        bool // derived from no secret: anyone has it, so it is good on loopback only
	certificate tls.Certificate
	public      ed25519.PublicKey
	datagram    []byte
}

func newKey(secret string) *key {
	derive := func(purpose string, size int) []byte {
		return deriveBytes([]byte(secret), []byte("rowcast/1"), purpose, size)
	}
	private := ed25519.NewKeyFromSeed(derive("tls", ed25519.SeedSize))
	public := private.Public().(ed25519.PublicKey)
	// The certificate only carries the key: nobody reads its names or dates.
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	if err != nil {
		panic(fmt.Sprintf("transport: create a certificate: %v", err))
	}
	return &key{
		id:          keyID(derive("id", keyIDBytes)),
		open:        secret == "",
		certificate: tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private},
		public:      public,
		datagram:    derive("udp", sha256.Size),
	}
}

func deriveBytes(secret, salt []byte, purpose string, size int) []byte {
	derived, err := hkdf.Key(sha256.New, secret, salt, purpose, size)
	if err != nil {
		panic(fmt.Sprintf("transport: derive the %s key: %v", purpose, err))
	}
	return derived
}

// keyring is an endpoint's keys, the preferred one first. It is never empty, and never changed.
type keyring []*key

func newKeyring(secrets []string) keyring {
	var ring keyring
	for _, secret := range secrets {
		if secret != "" {
			ring = append(ring, newKey(secret))
		}
	}
	if len(ring) == 0 {
		return keyring{newKey("")}
	}
	return ring
}

// find returns the key with the first of ids that the ring has, or nil.
func (r keyring) find(ids ...keyID) *key {
	for _, id := range ids {
		if i := slices.IndexFunc(r, func(k *key) bool { return k.id == id }); i >= 0 {
			return r[i]
		}
	}
	return nil
}

// permits keeps an endpoint without a secret on its own machine.
func (r keyring) permits(ip netip.Addr) error {
	if r[0].open && !ip.Unmap().IsLoopback() {
		return fmt.Errorf("%v is not a loopback address, so it needs a cluster secret", ip.Unmap())
	}
	return nil
}
