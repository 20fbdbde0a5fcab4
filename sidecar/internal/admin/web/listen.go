package web

import (
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"syscall"
	"time"

	"golang.org/x/net/netutil"

	"github.com/rowcast/rowcast/sidecar/config"
)

// Listen binds the API's address, with TLS if the options name a certificate.
func Listen(cfg config.Config, logger *slog.Logger) (net.Listener, error) {
	certificate := &certificate{certFile: cfg.HTTPCert, keyFile: cfg.HTTPKey, logger: logger}
	if cfg.HTTPCert != "" {
		if err := certificate.load(); err != nil {
			return nil, err
		}
	}
	listener, err := net.Listen("tcp", cfg.HTTP)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("the HTTP address %s is already in use, perhaps by another rowcast; choose another with --http", cfg.HTTP)
	} else if err != nil {
		return nil, fmt.Errorf("listen for HTTP: %w; choose another address with --http", err)
	}
	listener = netutil.LimitListener(listener, connectionsMax)
	if cfg.HTTPCert != "" {
		listener = tls.NewListener(listener, &tls.Config{GetCertificate: certificate.current})
	}
	return listener, nil
}

// certificateAgeMax is how soon a renewed certificate is served.
const certificateAgeMax = time.Minute

// certificate follows its files, so that a renewal needs no restart.
type certificate struct {
	certFile, keyFile string
	logger            *slog.Logger

	mu   sync.Mutex
	pair *tls.Certificate
	read time.Time
}

func (c *certificate) load() error {
	c.read = time.Now()
	pair, err := tls.LoadX509KeyPair(c.certFile, c.keyFile)
	if err != nil {
		return fmt.Errorf("http_cert and http_key must name a certificate and its key, in PEM: %w", err)
	}
	c.pair = &pair
	return nil
}

func (c *certificate) current(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.read) > certificateAgeMax {
		if err := c.load(); err != nil {
			c.logger.Warn("the API keeps the certificate that it has", "error", err)
		}
	}
	return c.pair, nil
}
