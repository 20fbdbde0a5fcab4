package config

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"strings"
)

// API is how to reach a node's HTTP API.
type API struct {
	// URL is http://HOST:PORT or https://HOST:PORT.
	URL   string
	Token Secret
	// TLS is nil if the system's authorities will do.
	TLS *tls.Config
}

// LoadHTTP gathers options as Load does, but returns only how to reach the node's API. It serves
// commands that ask a running node, and so need neither its database nor its secret. Here the
// address may also be a URL.
func LoadHTTP(file string, env func(string) string, flags Overrides) (API, error) {
	c, set, err := gather(file, env, flags)
	if err != nil {
		return API{}, err
	}
	c.sources = set
	api, err := c.api()
	return api, set.locate(err)
}

func (c Config) api() (api API, err error) {
	scheme, address, isURL := cutScheme(c.HTTP)
	if !isURL {
		scheme = "http"
		if c.HTTPCert != "" || c.HTTPCA != "" {
			scheme = "https"
		}
	} else if scheme != "http" && scheme != "https" {
		return api, blame("http", fmt.Errorf("the API speaks http or https, not %s", scheme))
	} else {
		address = strings.TrimSuffix(address, "/")
		if scheme == "https" {
			address = completeAddress(address, loopbackHost, "443")
		}
	}
	address = (Config{HTTP: address}).withDefaults().HTTP
	if address == Off {
		return api, blame("http", errors.New("the node's API is switched off; give it an address"))
	}
	host, port, err := splitAddress(address)
	if err != nil {
		return api, blame("http", err)
	}
	ip, _ := netip.ParseAddr(host)
	if host == "" || ip.IsUnspecified() {
		host = loopbackHost
	}
	api.URL = scheme + "://" + net.JoinHostPort(host, fmt.Sprint(port))
	c, err = c.withToken()
	if err != nil {
		return api, err
	}
	if tokens := c.HTTPToken.Reveal(); len(tokens) > 0 {
		api.Token = Secret(tokens[0])
	}
	if scheme == "https" {
		api.TLS, err = c.trust(host)
	}
	return api, err
}

// trust believes http_ca, or else the node's own certificate.
func (c Config) trust(host string) (*tls.Config, error) {
	setting, file := "http_ca", c.HTTPCA
	if file == "" {
		setting, file = "http_cert", c.HTTPCert
	}
	if file == "" {
		return nil, nil
	}
	text, err := readText(file)
	if err != nil {
		return nil, blame(setting, err)
	}
	trust := &tls.Config{RootCAs: x509.NewCertPool()}
	if !trust.RootCAs.AppendCertsFromPEM([]byte(text)) {
		return nil, blame(setting, fmt.Errorf("%s holds no certificate in PEM", file))
	}
	// On the node's machine it is reached by loopback, which its certificate need not name.
	if block, _ := pem.Decode([]byte(text)); c.HTTPCA == "" && isLoopback(host) {
		if own, err := x509.ParseCertificate(block.Bytes); err == nil && len(own.DNSNames) > 0 {
			trust.ServerName = strings.Replace(own.DNSNames[0], "*", "node", 1)
		}
	}
	return trust, nil
}

// withToken reads the token's file, and checks the token.
func (c Config) withToken() (Config, error) {
	setting := "http_token"
	if c.HTTPToken == "" && c.HTTPTokenFile != "" {
		token, err := readSecretFile(c.HTTPTokenFile)
		if err != nil {
			return c, blame("http_token_file", err)
		}
		c.HTTPToken, c.sources, setting = token, maps.Clone(c.sources), "http_token_file"
		c.sources["http_token"] = c.HTTPTokenFile
	}
	if c.HTTPToken == "" {
		return c, nil
	}
	if strings.ContainsFunc(strings.Join(c.HTTPToken.Reveal(), ""), func(r rune) bool { return r < ' ' || r > '~' }) {
		return c, blame(setting, errors.New("a token goes in an HTTP header, so it must be printable ASCII; make one with `rowcast secret`"))
	}
	return c, blame(setting, c.HTTPToken.check())
}

// checkAccess keeps the rows that the API shows from strangers.
func (c Config) checkAccess() error {
	host, _, _ := splitAddress(c.HTTP)
	switch {
	case c.HTTP == Off:
	case c.HTTPToken == "" && !isLoopback(host):
		return blame("http", fmt.Errorf("%s is not a loopback address, so the API needs a token: make one with "+
			"`rowcast secret`, and give it with --http-token-file or ROWCAST_HTTP_TOKEN", c.HTTP))
	case c.HTTPCert != "" && c.HTTPKey == "":
		return blame("http_cert", errors.New("a certificate needs its key; set http_key too"))
	case c.HTTPKey != "" && c.HTTPCert == "":
		return blame("http_key", errors.New("a key needs its certificate; set http_cert too"))
	}
	return nil
}

// prepareAccess settles the file's part of the API's settings, before variables and flags are read.
func (c *Config) prepareAccess(file string, env func(string) string, flags Overrides) error {
	if c.HTTPToken != "" && c.HTTPTokenFile != "" {
		return blame("http_token_file", errors.New("http_token is set as well; remove one"))
	}
	for _, path := range []*string{&c.HTTPTokenFile, &c.HTTPCert, &c.HTTPKey, &c.HTTPCA} {
		*path = besideFile(file, *path)
	}
	token, tokenFile := env(envPrefix+"HTTP_TOKEN"), env(envPrefix+"HTTP_TOKEN_FILE")
	if token != "" && tokenFile != "" && flags.HTTPTokenFile == "" {
		return errors.New("ROWCAST_HTTP_TOKEN and ROWCAST_HTTP_TOKEN_FILE are both set; unset one")
	} else if cmp.Or(token, tokenFile) != "" {
		c.HTTPToken, c.HTTPTokenFile = "", ""
	}
	return nil
}

func isLoopback(host string) bool {
	ip, _ := netip.ParseAddr(host)
	return ip.Unmap().IsLoopback() || strings.EqualFold(host, "localhost")
}
