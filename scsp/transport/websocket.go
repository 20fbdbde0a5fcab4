package transport

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/coder/websocket"
)

const (
	// Beyond these sizes, fewer system calls no longer gain anything.
	writeBatchBytes = 256 << 10
	readBufferBytes = 32 << 10
)

// webSocketConn carries each packet as one binary message.
type webSocketConn struct {
	endpoint *Endpoint
	stream   *batchingConn
	ws       *websocket.Conn
	message  bytes.Buffer // Receive's scratch space
	closed   atomic.Bool
}

func (c *webSocketConn) RemoteAddr() net.Addr { return c.stream.RemoteAddr() }
func (c *webSocketConn) PacketBytesMax() int  { return packetBytesMax }
func (c *webSocketConn) Reliable() bool       { return true }

func (c *webSocketConn) Send(packets [][]byte) error {
	if err := checkSizes(packets, packetBytesMax); err != nil {
		return err
	}
	return c.explain(c.stream.batch(func() error {
		for _, p := range packets {
			if err := c.ws.Write(context.Background(), websocket.MessageBinary, p); err != nil {
				return err
			}
		}
		return nil
	}))
}

func (c *webSocketConn) Receive() ([]byte, error) {
	_, message, err := c.ws.Reader(context.Background())
	if err == nil {
		c.message.Reset()
		_, err = c.message.ReadFrom(message)
	}
	if err != nil {
		return nil, c.explain(err)
	}
	return bytes.Clone(c.message.Bytes()), nil
}

// explain reduces the many ways in which a link ends to who ended it.
func (c *webSocketConn) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case c.closed.Load():
		return net.ErrClosed
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, syscall.ECONNRESET), errors.Is(err, syscall.EPIPE):
		return io.EOF
	}
	return err
}

// Close shuts the socket first, since the farewells of WebSocket and TLS wait for the peer.
// Nothing rests on them: a message cut short is never delivered.
func (c *webSocketConn) Close() error {
	if c.closed.Swap(true) {
		return nil
	}
	c.endpoint.forget(c)
	c.stream.Close()
	c.ws.CloseNow() // frees its buffers, and complains that the socket is closed
	return nil
}

// batchingConn lies between TLS and the socket. The WebSocket library flushes every 4 KB;
// this joins those writes, so that a batch takes few system calls and no timer delays it.
type batchingConn struct {
	net.Conn
	reader *bufio.Reader

	mu      sync.Mutex
	pending *bufio.Writer // nil outside a batch
}

// writeBuffers are shared, so that an idle link holds none.
var writeBuffers = sync.Pool{New: func() any { return bufio.NewWriterSize(nil, writeBatchBytes) }}

func newBatchingConn(socket net.Conn) *batchingConn {
	return &batchingConn{Conn: socket, reader: bufio.NewReaderSize(socket, readBufferBytes)}
}

func (c *batchingConn) Read(p []byte) (int, error) { return c.reader.Read(p) }

func (c *batchingConn) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.pending != nil {
		return c.pending.Write(p)
	}
	return c.Conn.Write(p)
}

// batch gathers what is written while write runs, and has sent it all when it returns.
func (c *batchingConn) batch(write func() error) error {
	buffer := writeBuffers.Get().(*bufio.Writer)
	defer writeBuffers.Put(buffer)
	buffer.Reset(c.Conn)
	c.mu.Lock()
	c.pending = buffer
	c.mu.Unlock()

	err := write()

	c.mu.Lock()
	defer c.mu.Unlock()
	c.pending = nil
	if err != nil {
		return err
	}
	return buffer.Flush()
}
