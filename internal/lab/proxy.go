package lab

import (
	"context"
	"math"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// One direction of a connection holds at most this much while it is delayed.
const (
	chunkBytes = 32 << 10
	chunksMax  = 256
)

// A Proxy is a TCP link on loopback that can be cut, slowed and metered.
type Proxy struct {
	listener net.Listener
	target   string
	workers  sync.WaitGroup

	delay atomic.Int64 // a time.Duration
	bytes atomic.Int64
	cutAt atomic.Int64 // the count of bytes at which the link breaks

	mu    sync.Mutex
	whole context.Context // ends when the link is cut
	cut   context.CancelFunc
}

// NewProxy forwards connections to target, which need not listen yet. The caller must Close it.
func NewProxy(target string) (*Proxy, error) {
	listener, err := net.Listen("tcp", loopback(0))
	if err != nil {
		return nil, err
	}
	p := &Proxy{listener: listener, target: target}
	p.Heal()
	p.workers.Go(p.accept)
	return p, nil
}

// Addr is the address to dial in place of the target's.
func (p *Proxy) Addr() string { return p.listener.Addr().String() }

// Bytes is how much has crossed, in both directions together.
func (p *Proxy) Bytes() int64 { return p.bytes.Load() }

// SetDelay holds back what is sent from now on, in each direction.
func (p *Proxy) SetDelay(d time.Duration) { p.delay.Store(int64(d)) }

// Cut breaks every connection, and each new one until Heal.
func (p *Proxy) Cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cut()
}

// CutAfter cuts the link in place of letting more than this many further bytes cross.
func (p *Proxy) CutAfter(bytes int64) { p.cutAt.Store(p.Bytes() + bytes) }

// IsCut reports whether the link is cut.
func (p *Proxy) IsCut() bool { return p.state().Err() != nil }

// Heal undoes Cut and CutAfter.
func (p *Proxy) Heal() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cutAt.Store(math.MaxInt64)
	if p.whole == nil || p.whole.Err() != nil {
		p.whole, p.cut = context.WithCancel(context.Background())
	}
}

// Close ends the proxy and its connections.
func (p *Proxy) Close() {
	p.listener.Close()
	p.Cut()
	p.workers.Wait()
}

func (p *Proxy) state() context.Context {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.whole
}

func (p *Proxy) accept() {
	for {
		near, err := p.listener.Accept()
		if err != nil {
			return
		}
		p.workers.Go(func() { p.serve(near) })
	}
}

func (p *Proxy) serve(near net.Conn) {
	defer near.Close()
	ctx, hangUp := context.WithCancel(p.state())
	defer hangUp()
	far, err := new(net.Dialer).DialContext(ctx, "tcp", p.target)
	if err != nil {
		return
	}
	defer far.Close()
	for _, ends := range [][2]net.Conn{{near, far}, {far, near}} {
		chunks := make(chan chunk, chunksMax)
		p.workers.Go(func() { p.read(ctx, ends[0], chunks) })
		p.workers.Go(func() { p.write(ctx, ends[1], chunks); hangUp() })
	}
	<-ctx.Done()
}

type chunk struct {
	data []byte
	due  time.Time
}

func (p *Proxy) read(ctx context.Context, from net.Conn, chunks chan<- chunk) {
	defer close(chunks)
	buffer := make([]byte, chunkBytes)
	for {
		n, err := from.Read(buffer)
		if err != nil {
			return
		}
		select {
		case chunks <- chunk{append([]byte(nil), buffer[:n]...), time.Now().Add(time.Duration(p.delay.Load()))}:
		case <-ctx.Done():
			return
		}
	}
}

func (p *Proxy) write(ctx context.Context, to net.Conn, chunks <-chan chunk) {
	for c := range chunks {
		if wait := time.Until(c.due); wait > 0 {
			select {
			case <-time.After(wait):
			case <-ctx.Done():
			}
		}
		// Closing the connections takes a moment, and nothing sent after Cut may slip through in it.
		if ctx.Err() != nil {
			return
		}
		if p.Bytes()+int64(len(c.data)) > p.cutAt.Load() {
			p.Cut()
			return
		}
		p.bytes.Add(int64(len(c.data)))
		if _, err := to.Write(c.data); err != nil {
			return
		}
	}
}
