package lab

import (
	"fmt"
	"math/rand/v2"
	"net"
)

// Ports come in blocks of three, below the range from which a kernel picks ports by itself. A lab
// owns a block for as long as it listens on the first, so no other lab, in this process or
// another, takes the other two while their node is down.
const (
	firstPort     = 12000
	portsPerBlock = 3
	portBlocks    = 6000
	portAttempts  = 100
)

type ports struct {
	claim       net.Listener
	peers, http string
}

func reservePorts() (p *ports, err error) {
	for range portAttempts {
		p, err = claimBlock(firstPort + portsPerBlock*rand.N(portBlocks))
		if err == nil {
			return p, nil
		}
	}
	return nil, fmt.Errorf("find free ports on loopback: %w", err)
}

func claimBlock(first int) (*ports, error) {
	claim, err := net.Listen("tcp", loopback(first))
	if err != nil {
		return nil, err
	}
	p := &ports{claim: claim, peers: loopback(first + 1), http: loopback(first + 2)}
	for _, address := range []string{p.peers, p.http} {
		probe, err := net.Listen("tcp", address)
		if err != nil {
			p.release()
			return nil, err
		}
		probe.Close()
	}
	return p, nil
}

func (p *ports) release() { p.claim.Close() }

func loopback(port int) string { return fmt.Sprintf("127.0.0.1:%d", port) }
