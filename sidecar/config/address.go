package config

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	udpPrefix = "udp://"
	srvPrefix = "srv://"

	// A node looks for failed members as often as fail_after.
	failAfterMin = 100 * time.Millisecond
)

var (
	schemePattern = regexp.MustCompile(`(?s)^([A-Za-z][A-Za-z0-9+.-]*)://(.*)$`)
	hostPattern   = regexp.MustCompile(`^[\pL\pN_.-]*$`)
)

// cutScheme splits a URL, and lower-cases its scheme.
func cutScheme(s string) (scheme, rest string, ok bool) {
	m := schemePattern.FindStringSubmatch(s)
	if m == nil {
		return "", s, false
	}
	return strings.ToLower(m[1]), m[2], true
}

// completeAddress fills in what "", PORT or HOST leaves out. It leaves nonsense for the checks.
func completeAddress(address, host, port string) string {
	address = strings.TrimSpace(address)
	if strings.Trim(address, "0123456789") == "" {
		return net.JoinHostPort(host, cmp.Or(address, port))
	}
	if ip, err := netip.ParseAddr(strings.Trim(address, "[]")); err == nil {
		return net.JoinHostPort(ip.String(), port)
	}
	if !strings.Contains(address, ":") {
		return net.JoinHostPort(address, port)
	}
	return address
}

// completePeers gives each peer a port, and drops repeats.
func completePeers(peers []string) []string {
	var complete []string
	for _, peer := range peers {
		peer = strings.TrimSpace(peer)
		switch scheme, rest, _ := cutScheme(peer); scheme {
		case "udp":
			peer = udpPrefix + completeAddress(rest, "", DefaultPort)
		case "srv":
			peer = srvPrefix + rest
		case "", "tcp":
			peer = completeAddress(rest, "", DefaultPort)
		}
		if !slices.Contains(complete, peer) {
			complete = append(complete, peer)
		}
	}
	return complete
}

func splitAddress(address string) (host string, port uint64, err error) {
	host, portText, err := net.SplitHostPort(address)
	_, ipErr := netip.ParseAddr(host)
	if err != nil || strings.Contains(address, "/") || ipErr != nil && !hostPattern.MatchString(host) {
		return "", 0, fmt.Errorf("%q is not HOST:PORT", Redact(address))
	}
	port, err = strconv.ParseUint(portText, 10, 16)
	if err != nil {
		return "", 0, fmt.Errorf("the port of %q must be a number up to 65535", Redact(address))
	}
	return host, port, nil
}

func (c Config) checkListen() error {
	host, _, err := splitAddress(c.Listen)
	if err != nil {
		return err
	}
	return c.checkReach(host, c.Listen)
}

func (c Config) checkHTTP() error {
	if c.HTTP == Off {
		return nil
	}
	_, port, err := splitAddress(c.HTTP)
	if err == nil && port != 0 && c.HTTP == c.Listen {
		return fmt.Errorf("%s is where peers connect; give the API another port", c.HTTP)
	}
	return err
}

func (c Config) checkPeers(peers []string) error {
	for _, peer := range peers {
		if name, ok := strings.CutPrefix(peer, srvPrefix); ok {
			if name == "" || !hostPattern.MatchString(name) {
				return fmt.Errorf("%q must name an SRV record and no port, as in srv://_rowcast._tcp.example.com", Redact(peer))
			} else if err := c.checkReach(name, peer); err != nil {
				return err
			}
			continue
		}
		host, port, err := splitAddress(strings.TrimPrefix(peer, udpPrefix))
		if err != nil {
			return fmt.Errorf("%w; a peer is HOST, HOST:PORT or udp://HOST:PORT", err)
		}
		if host == "" || port == 0 {
			return fmt.Errorf("%q needs a host, and a port other than 0, as in %s:%s", peer, loopbackHost, DefaultPort)
		}
		if err := c.checkReach(host, peer); err != nil {
			return err
		}
	}
	return nil
}

func (c Config) checkMembership() error {
	if c.MDNS && c.Secret == "" {
		return blame("mdns", c.checkReach("", "the LAN"))
	}
	if c.Advertise != "" && c.Advertise != Off {
		if err := c.checkPeers([]string{c.Advertise}); err != nil {
			return blame("advertise", err)
		}
	}
	return blame("fail_after", atLeast(c.FailAfter, failAfterMin))
}

// checkReach keeps a node without a secret on its own machine.
func (c Config) checkReach(host, address string) error {
	if c.Secret != "" || isLoopback(host) {
		return nil
	}
	return fmt.Errorf("%s is not a loopback address, so it needs a cluster secret: make one with "+
		"`rowcast secret`, and give it to every node with --secret-file or ROWCAST_SECRET", address)
}
