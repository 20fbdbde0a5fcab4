package discovery

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/hashicorp/mdns"
)

// LAN is the name that stands for the nodes which answer multicast DNS.
const LAN = "mdns"

const (
	service    = "_rowcast._tcp"
	browseTime = 500 * time.Millisecond
	// answersMax bounds what one query takes in.
	answersMax = 256
)

// The library logs every packet on the LAN that it cannot parse.
var quiet = log.New(io.Discard, "", 0)

var errNobody = errors.New("no node on the LAN answers multicast DNS")

// lanAddresses maps this machine's multicast interfaces to their IPv4 addresses.
func lanAddresses() map[*net.Interface]net.IP {
	found := map[*net.Interface]net.IP{}
	interfaces, _ := net.Interfaces() // a failure is reported as there being none
	for _, i := range interfaces {
		addresses, _ := i.Addrs()
		for _, a := range addresses {
			if network, ok := a.(*net.IPNet); ok && network.IP.To4() != nil && i.Flags&(net.FlagUp|net.FlagMulticast|net.FlagLoopback) == net.FlagUp|net.FlagMulticast {
				found[&i] = network.IP
			}
		}
	}
	return found
}

// Announce answers queries on each LAN that a listener is on, until stop is called.
// It tells only the address.
func Announce(listener *net.TCPAddr) (stop func(), err error) {
	var servers []*mdns.Server
	stop = func() {
		for _, s := range servers {
			_ = s.Shutdown() // always nil
		}
	}
	err = fmt.Errorf("%s is on no network with IPv4 multicast", listener)
	for lan, ip := range lanAddresses() {
		if !listener.IP.IsUnspecified() && !listener.IP.Equal(ip) {
			continue
		}
		instance := strings.ToLower(rand.Text())
		zone, failure := mdns.NewMDNSService(instance, service, "", instance+".local.", listener.Port, []net.IP{ip}, []string{"rowcast"})
		var server *mdns.Server
		if failure == nil {
			server, failure = mdns.NewServer(&mdns.Config{Zone: zone, Iface: lan, Logger: quiet})
		}
		if err = failure; err == nil {
			servers = append(servers, server)
		}
	}
	if len(servers) > 0 {
		return stop, nil
	}
	return stop, err
}

func browse(ctx context.Context) (addresses []string, err error) {
	entries := make(chan *mdns.ServiceEntry, answersMax)
	for lan := range lanAddresses() {
		query := &mdns.QueryParam{Service: service, Timeout: browseTime, Interface: lan, Entries: entries, DisableIPv6: true, Logger: quiet}
		err = cmp.Or(mdns.QueryContext(ctx, query), err)
	}
	for range len(entries) {
		// Other services' announcements arrive too.
		if e := <-entries; e.AddrV4 != nil && strings.HasSuffix(e.Name, "."+service+".local.") {
			addresses = append(addresses, net.JoinHostPort(e.AddrV4.String(), strconv.Itoa(e.Port)))
		}
	}
	switch {
	case len(addresses) > 0:
		return addresses, nil
	case err != nil:
		return nil, fmt.Errorf("ask the LAN: %w; the machine needs a default route, or one to 224.0.0.251", err)
	}
	return nil, errNobody
}
