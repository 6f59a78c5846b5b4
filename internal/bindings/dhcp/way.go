package dhcp

import (
	"encoding/binary"
	"net/netip"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
)

const ipv6Len, udpLen = 40, 8

// readDatagram notes the two ends of a request, which the engine hands over as UDP in a bare IPv6 header.
func (x *exchange) readDatagram(packet []byte) (payload []byte, whole bool) {
	var ip layers.IPv6
	if len(packet) < ipv6Len+udpLen || ip.DecodeFromBytes(packet, gopacket.NilDecodeFeedback) != nil {
		return nil, false
	}
	udp := packet[ipv6Len:]
	x.client = netip.AddrPortFrom(netip.AddrFrom16([16]byte(ip.SrcIP)), binary.BigEndian.Uint16(udp))
	x.own = netip.AddrPortFrom(netip.AddrFrom16([16]byte(ip.DstIP)), binary.BigEndian.Uint16(udp[2:]))
	return udp[udpLen:], true
}

// datagram returns the packet that takes an answer back the way that the request came.
func (x *exchange) datagram(payload []byte) []byte {
	ip := &layers.IPv6{Version: 6, HopLimit: 64, NextHeader: layers.IPProtocolUDP, SrcIP: x.own.Addr().AsSlice(), DstIP: x.client.Addr().AsSlice()}
	udp := &layers.UDP{SrcPort: layers.UDPPort(x.own.Port()), DstPort: layers.UDPPort(x.client.Port())}
	buffer := gopacket.NewSerializeBuffer()
	// Neither call can fail with two IPv6 addresses.
	_ = udp.SetNetworkLayerForChecksum(ip)
	_ = gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, ip, udp, gopacket.Payload(payload))
	packet := buffer.Bytes()
	if sum := packet[ipv6Len+udpLen-2:]; binary.BigEndian.Uint16(sum) == 0 {
		binary.BigEndian.PutUint16(sum, 0xffff) // gopacket leaves the zero that means "none"
	}
	return packet
}
