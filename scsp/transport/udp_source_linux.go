package transport

import (
	"net"
	"syscall"
)

// reportLocalAddresses has each datagram come with the address that it was sent to. A host with
// several must answer from that one, or the dialer's socket and its NAT drop the answer.
func reportLocalAddresses(socket *net.UDPConn) {
	local := socket.LocalAddr().(*net.UDPAddr).IP
	raw, err := socket.SyscallConn()
	if err != nil || !local.IsUnspecified() {
		return
	}
	level, option := syscall.IPPROTO_IPV6, syscall.IPV6_RECVPKTINFO // covers IPv4 callers too
	if local.To4() != nil {
		level, option = syscall.IPPROTO_IP, syscall.IP_PKTINFO
	}
	// Without the option the routing table picks the address, which is right on most hosts.
	_ = raw.Control(func(fd uintptr) { _ = syscall.SetsockoptInt(int(fd), level, option, 1) })
}

// asReplySource turns that report, in place, into the control data that sends from the same
// address. It clears the interface, since the way back may be another.
func asReplySource(report []byte) []byte {
	data := report[min(len(report), syscall.CmsgLen(0)):]
	switch len(report) {
	case syscall.CmsgSpace(syscall.SizeofInet4Pktinfo):
		clear(data[:4])
	case syscall.CmsgSpace(syscall.SizeofInet6Pktinfo):
		clear(data[net.IPv6len:])
	default:
		return nil
	}
	return report
}
