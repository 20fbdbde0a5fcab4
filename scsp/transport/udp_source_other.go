//go:build !linux

package transport

import "net"

// Outside Linux the routing table picks the address of a reply. A host with several addresses
// should listen on the one that its peers dial.

func reportLocalAddresses(*net.UDPConn) {}

func asReplySource([]byte) []byte { return nil }
