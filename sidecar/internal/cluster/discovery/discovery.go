// Package discovery turns the peers that options name into addresses: by DNS, by
// SRV records, and by multicast DNS. Only the secret says who is a member.
package discovery

import (
	"context"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

const (
	// A name is looked up again soon at first, since nodes often start together.
	lookupSoon    = time.Second
	lookupLate    = 30 * time.Second
	lookupTimeout = 5 * time.Second
)

// Source is one name, and what it stands for.
type Source struct {
	Name      string
	Addresses []string
	// Err is why there are no addresses. With neither, the first lookup is under way.
	Err error
}

// Finder keeps looking names up. It is safe for concurrent use.
type Finder struct {
	changed func()
	workers sync.WaitGroup

	mu      sync.Mutex
	sources map[string]*followed
}

type followed struct {
	Source
	stop context.CancelFunc
}

// New returns a finder that calls changed whenever it has looked a name up.
func New(changed func()) *Finder { return &Finder{changed: changed, sources: map[string]*followed{}} }

// Follow sets the names to look up until ctx ends, and returns what is known of them.
func (f *Finder) Follow(ctx context.Context, names []string) (sources []Source) {
	f.mu.Lock()
	defer f.mu.Unlock()
	maps.DeleteFunc(f.sources, func(name string, s *followed) bool {
		if !slices.Contains(names, name) {
			s.stop()
		}
		return !slices.Contains(names, name)
	})
	for _, name := range names {
		if isLiteral(name) {
			sources = append(sources, Source{Name: name, Addresses: []string{name}})
			continue
		}
		if f.sources[name] == nil {
			ctx, stop := context.WithCancel(ctx)
			s := &followed{Source{Name: name}, stop}
			f.sources[name] = s
			f.workers.Go(func() { f.follow(ctx, s) })
		}
		sources = append(sources, f.sources[name].Source)
	}
	return sources
}

// Wait returns once the lookups have ended with their contexts.
func (f *Finder) Wait() { f.workers.Wait() }

func (f *Finder) follow(ctx context.Context, s *followed) {
	for delay := lookupSoon; ctx.Err() == nil; delay = min(2*delay, lookupLate) {
		addresses, err := lookup(ctx, s.Name)
		slices.Sort(addresses)
		f.mu.Lock()
		// The last answer outlives a failure of DNS.
		if err == nil || len(s.Addresses) == 0 {
			s.Addresses, s.Err = slices.Compact(addresses), err
		}
		f.mu.Unlock()
		f.changed()
		select {
		case <-ctx.Done():
		case <-time.After(delay):
		}
	}
}

func hostOf(address string) string {
	host, _, _ := net.SplitHostPort(strings.TrimPrefix(address, "udp://"))
	return host
}

// IsLoopback reports whether an address is on this machine.
func IsLoopback(address string) bool {
	ip, _ := netip.ParseAddr(hostOf(address))
	return ip.Unmap().IsLoopback() || strings.EqualFold(hostOf(address), "localhost")
}

func isLiteral(address string) bool {
	_, err := netip.ParseAddr(hostOf(address))
	return err == nil || IsLoopback(address)
}

func lookup(ctx context.Context, name string) (addresses []string, err error) {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	if name == LAN {
		return browse(ctx)
	}
	if record, ok := strings.CutPrefix(name, "srv://"); ok {
		_, targets, err := net.DefaultResolver.LookupSRV(ctx, "", "", record)
		for _, t := range targets {
			if t.Target != "." {
				addresses = append(addresses, net.JoinHostPort(t.Target, strconv.Itoa(int(t.Port))))
			}
		}
		if len(addresses) > 0 {
			return addresses, nil
		} else if err == nil {
			err = fmt.Errorf("the SRV record %s names no host", record)
		}
		return nil, err
	}
	bare := strings.TrimPrefix(name, "udp://")
	host, port, _ := net.SplitHostPort(bare) // the options have been checked
	ips, err := net.DefaultResolver.LookupHost(ctx, host)
	if len(ips) <= 1 {
		// Dialled by name, a peer is found as soon as it moves.
		return []string{name}, err
	}
	for _, ip := range ips {
		addresses = append(addresses, strings.TrimSuffix(name, bare)+net.JoinHostPort(ip, port))
	}
	return addresses, nil
}
