package edge

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"

	"github.com/google/gopacket/layers"
	"golang.org/x/sys/unix"

	"softwired/internal/craft"
	"softwired/rules"
)

// A tunnelSocket carries a tunnel that ends at one of the host's own addresses. The kernel delivers
// such packets locally, and would never route them to the device.
type tunnelSocket struct {
	own     netip.Addr
	out     int // a raw socket that takes whole packets
	sources []*net.IPConn
}

// openTunnelSocket calls take with each tunnel packet for own, and each ICMP message. If via is not
// empty, packets leave through that interface whatever the routes say.
func openTunnelSocket(own netip.Addr, via string, subscribers []rules.Subscriber, take func(...[]byte)) (s *tunnelSocket, err error) {
	family, network, protocols := unix.AF_INET, "ip4", []layers.IPProtocol{layers.IPProtocolICMPv4}
	if own.Is6() {
		family, network, protocols = unix.AF_INET6, "ip6", []layers.IPProtocol{layers.IPProtocolICMPv6}
	}
	for _, sub := range subscribers {
		protocols = append(protocols, map[bool]layers.IPProtocol{true: layers.IPProtocolIPv4, false: layers.IPProtocolIPv6}[sub.InnerAddress.Is4()])
	}
	s = &tunnelSocket{own: own}
	if s.out, err = unix.Socket(family, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW); err == nil && via != "" {
		err = unix.BindToDevice(s.out, via)
	}
	for i := 0; i < len(protocols) && err == nil; i++ {
		var conn *net.IPConn
		if conn, err = net.ListenIP(fmt.Sprintf("%s:%d", network, protocols[i]), &net.IPAddr{IP: own.AsSlice()}); err == nil {
			s.sources = append(s.sources, conn)
			go s.listen(conn, protocols[i], take)
		}
	}
	if err != nil {
		s.close()
		return nil, fmt.Errorf("cannot open the tunnel at %s: %w; run as root", own, err)
	}
	return s, nil
}

func (s *tunnelSocket) listen(conn *net.IPConn, proto layers.IPProtocol, take func(...[]byte)) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 4<<20)
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_RECVTCLASS, 1) // for ECN
		})
	}
	for buffer, control := make([]byte, largest), make([]byte, 64); ; {
		n, controlLen, _, from, err := conn.ReadMsgIP(buffer, control)
		if errors.Is(err, net.ErrClosed) || errors.Is(err, os.ErrClosed) {
			return
		} else if err != nil {
			continue
		}
		packet := buffer[:n]
		if s.own.Is6() { // the kernel keeps an IPv6 header to itself
			h := craft.IP{Src: netip.AddrFrom16([16]byte(from.IP.To16())), Dst: s.own}
			if extras, _ := unix.ParseSocketControlMessage(control[:controlLen]); len(extras) > 0 && len(extras[0].Data) == 4 {
				h.TOS = extras[0].Data[0] | extras[0].Data[3] // an int, in either byte order
			}
			packet = h.Raw(proto, packet)
		}
		if p, _ := craft.Read(packet); p.IsTunnel() || isError(&p) { // the kernel answers pings itself
			take(packet)
		}
	}
}

func isError(p *craft.Packet) bool {
	if len(p.Payload) == 0 {
		return false
	}
	kind := p.Payload[0]
	return p.Src.Is6() && kind < layers.ICMPv6TypeEchoRequest || p.Src.Is4() && (kind == layers.ICMPv4TypeDestinationUnreachable || kind == layers.ICMPv4TypeTimeExceeded)
}

func (s *tunnelSocket) send(packet []byte) {
	p, _ := craft.Read(packet)
	var to unix.Sockaddr = &unix.SockaddrInet6{Addr: p.Dst.As16()}
	if p.Dst.Is4() {
		to = &unix.SockaddrInet4{Addr: p.Dst.As4()}
	}
	_ = unix.Sendto(s.out, packet, unix.MSG_DONTWAIT, to) // like any link, it loses what it cannot take
}

func (s *tunnelSocket) close() {
	for _, conn := range s.sources {
		conn.Close()
	}
	_ = unix.Close(s.out)
}
