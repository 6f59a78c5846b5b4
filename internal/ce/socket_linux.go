package ce

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"golang.org/x/sys/unix"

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
func openTunnelSocket(
	own netip.Addr,
	via string,
	subscribers []rules.Subscriber,
	take func(...[]byte),
) (s *tunnelSocket, err error) {
	family := unix.AF_INET
	network := "ip4"
	protocols := []layers.IPProtocol{layers.IPProtocolICMPv4}
	if own.Is6() {
		family = unix.AF_INET6
		network = "ip6"
		protocols = []layers.IPProtocol{layers.IPProtocolICMPv6}
	}
	for _, sub := range subscribers {
		protocols = append(protocols, map[bool]layers.IPProtocol{
			true: layers.IPProtocolIPv4, false: layers.IPProtocolIPv6,
		}[sub.InnerAddress.Is4()])
	}
	s = &tunnelSocket{own: own}
	s.out, err = unix.Socket(family, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
	if err == nil && via != "" {
		err = unix.BindToDevice(s.out, via)
	}
	for i := 0; i < len(protocols) && err == nil; i++ {
		var conn *net.IPConn
		if conn, err = net.ListenIP(fmt.Sprintf("%s:%d", network, protocols[i]),
			&net.IPAddr{IP: own.AsSlice()}); err == nil {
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
	buffer, control := make([]byte, largest), make([]byte, 64)
	for {
		n, controlLen, _, from, err := conn.ReadMsgIP(buffer, control)
		if errors.Is(err, net.ErrClosed) || errors.Is(err, os.ErrClosed) {
			return
		}
		if err != nil {
			continue
		}
		packet, payload := buffer[:n], buffer[:n]
		if s.own.Is4() {
			payload = packet[min(n, 4*int(buffer[0]&15)):]
		} else {
			packet = s.withHeader(payload, proto, from.IP, control[:controlLen])
		}
		if wanted(proto, payload) {
			take(packet)
		}
	}
}

// withHeader puts back the IPv6 header, which the kernel keeps to itself.
func (s *tunnelSocket) withHeader(payload []byte, proto layers.IPProtocol, from net.IP, control []byte) []byte {
	h := layers.IPv6{Version: 6, HopLimit: 64, NextHeader: proto, SrcIP: from.To16(), DstIP: s.own.AsSlice()}
	if extras, _ := unix.ParseSocketControlMessage(control); len(extras) > 0 && len(extras[0].Data) == 4 {
		h.TrafficClass = extras[0].Data[0] | extras[0].Data[3] // an int, in either byte order
	}
	packet := gopacket.NewSerializeBuffer()
	// both addresses are IPv6.
	_ = gopacket.SerializeLayers(packet, gopacket.SerializeOptions{FixLengths: true}, &h, gopacket.Payload(payload))
	return packet.Bytes()
}

// wanted picks tunnel packets and ICMP errors. The kernel answers pings itself.
func wanted(proto layers.IPProtocol, payload []byte) bool {
	switch proto {
	case layers.IPProtocolICMPv6:
		return len(payload) > 0 && payload[0] < layers.ICMPv6TypeEchoRequest
	case layers.IPProtocolICMPv4:
		return len(payload) > 0 &&
			(payload[0] == layers.ICMPv4TypeDestinationUnreachable || payload[0] == layers.ICMPv4TypeTimeExceeded)
	}
	return true
}

func (s *tunnelSocket) send(packet []byte) {
	const dst4, dst6 = 16, 24
	var to unix.Sockaddr = &unix.SockaddrInet4{Addr: [4]byte(packet[dst4:])}
	if packet[0]>>4 == 6 {
		to = &unix.SockaddrInet6{Addr: [16]byte(packet[dst6:])}
	}
	_ = unix.Sendto(s.out, packet, unix.MSG_DONTWAIT, to) // like any link, it loses what it cannot take
}

func (s *tunnelSocket) close() {
	for _, conn := range s.sources {
		conn.Close()
	}
	_ = unix.Close(s.out)
}
