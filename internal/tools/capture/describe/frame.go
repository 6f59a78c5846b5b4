// Package describe puts frames and verdicts into words.
package describe

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"strings"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
)

// Frame returns one line about an Ethernet frame's headers.
func Frame(frame []byte) string {
	var eth layers.Ethernet
	var tag layers.Dot1Q
	if eth.DecodeFromBytes(frame, gopacket.NilDecodeFeedback) != nil {
		return fmt.Sprintf("%d bytes", len(frame))
	}
	prefix := ""
	kind := eth.EthernetType
	rest := eth.Payload
	if kind == layers.EthernetTypeDot1Q && len(rest) >= 4 &&
		tag.DecodeFromBytes(rest, gopacket.NilDecodeFeedback) == nil {
		prefix = fmt.Sprintf("vlan %d ", tag.VLANIdentifier)
		kind = tag.Type
		rest = tag.Payload
	}
	switch kind {
	case layers.EthernetTypeIPv4, layers.EthernetTypeIPv6:
		return prefix + packet(rest, kind.LayerType(), 0)
	case layers.EthernetTypeARP:
		arp, ok := decode(rest, layers.LayerTypeARP).Layer(layers.LayerTypeARP).(*layers.ARP)
		if ok && arp.Operation == layers.ARPRequest {
			return fmt.Sprintf("%sARP who has %s, tell %s",
				prefix, net.IP(arp.DstProtAddress), net.IP(arp.SourceProtAddress))
		}
		if ok {
			return fmt.Sprintf("%sARP %s is at %s",
				prefix, net.IP(arp.SourceProtAddress), net.HardwareAddr(arp.SourceHwAddress))
		}
	}
	return fmt.Sprintf("%s%s > %s type %#04x, %d bytes", prefix, eth.SrcMAC, eth.DstMAC, uint16(kind), len(frame))
}

func decode(data []byte, first gopacket.LayerType) gopacket.Packet {
	return gopacket.NewPacket(data, first, gopacket.DecodeOptions{Lazy: true, NoCopy: true})
}

// ipHeaders is what the IP headers of either family say.
type ipHeaders struct {
	src, dst netip.Addr
	proto    layers.IPProtocol
	later    bool // a fragment other than the first
	notes    []string
	payload  []byte
}

func readIP(data []byte, kind gopacket.LayerType) (h ipHeaders, ok bool) {
	fragment := func(id uint32, offset uint16, more bool) {
		h.later = offset > 0
		h.notes = append(h.notes,
			fmt.Sprintf("fragment %d at %d%s", id, int(offset)*8, map[bool]string{true: "+"}[more]))
	}
	switch ip := decode(data, kind).NetworkLayer().(type) {
	case *layers.IPv4:
		h.src, _ = netip.AddrFromSlice(ip.SrcIP)
		h.dst, _ = netip.AddrFromSlice(ip.DstIP)
		h.proto = ip.Protocol
		h.payload = ip.Payload
		h.notes = []string{fmt.Sprintf("length %d, ttl %d", ip.Length, ip.TTL)}
		if ip.Flags&layers.IPv4DontFragment != 0 {
			h.notes = append(h.notes, "DF")
		}
		if more := ip.Flags&layers.IPv4MoreFragments != 0; more || ip.FragOffset > 0 {
			fragment(uint32(ip.Id), ip.FragOffset, more)
		}
	case *layers.IPv6:
		h.src, _ = netip.AddrFromSlice(ip.SrcIP)
		h.dst, _ = netip.AddrFromSlice(ip.DstIP)
		h.proto = ip.NextHeader
		h.payload = data[len(ip.Contents):]
		h.notes = []string{fmt.Sprintf("length %d, ttl %d", int(ip.Length)+40, ip.HopLimit)}
		for b := h.payload; len(b) >= 8 && !h.later; b = h.payload {
			size := 8 + 8*int(b[1])
			switch h.proto {
			case layers.IPProtocolIPv6Fragment:
				size = 8
				fragment(binary.BigEndian.Uint32(b[4:]), binary.BigEndian.Uint16(b[2:])>>3, b[3]&1 != 0)
			case layers.IPProtocolIPv6HopByHop, layers.IPProtocolIPv6Routing, layers.IPProtocolIPv6Destination:
			default:
				return h, true
			}
			h.proto = layers.IPProtocol(b[0])
			h.payload = b[min(size, len(b)):]
		}
	}
	return h, h.dst.IsValid()
}

func protocolName(proto layers.IPProtocol) string {
	if name := proto.String(); !strings.HasPrefix(name, "Unknown") {
		return name
	}
	return fmt.Sprintf("protocol %d", proto)
}

func packet(data []byte, kind gopacket.LayerType, depth int) string {
	h, ok := readIP(data, kind)
	if !ok {
		return fmt.Sprintf("broken %s, %d bytes", kind, len(data))
	}
	src := h.src.String()
	dst := h.dst.String()
	what := protocolName(h.proto)
	inside := ""
	nest := func(word string, data []byte, kind gopacket.LayerType) {
		if depth < 2 {
			inside = fmt.Sprintf(", %s (%s)", word, packet(data, kind, depth+1))
		}
	}
	switch b := h.payload; {
	case h.later || len(b) < 8:
	case h.proto == layers.IPProtocolTCP || h.proto == layers.IPProtocolUDP:
		src = netip.AddrPortFrom(h.src, binary.BigEndian.Uint16(b)).String()
		dst = netip.AddrPortFrom(h.dst, binary.BigEndian.Uint16(b[2:])).String()
	case h.proto == layers.IPProtocolIPv4 || h.proto == layers.IPProtocolIPv6:
		what = "tunnel"
		nest("holding", b, h.proto.LayerType())
	case h.proto == layers.IPProtocolICMPv4 || h.proto == layers.IPProtocolICMPv6:
		name := layers.CreateICMPv4TypeCode(b[0], b[1]).String()
		isError := b[0] == 3 || b[0] == 11 || b[0] == 12
		if h.proto == layers.IPProtocolICMPv6 {
			name = layers.CreateICMPv6TypeCode(b[0], b[1]).String()
			isError = b[0] < 128
		}
		what += " " + name
		switch {
		case strings.HasPrefix(name, "Echo"):
			what += fmt.Sprintf(" id %d", binary.BigEndian.Uint16(b[4:]))
		case strings.Contains(name, "TooBig") || strings.Contains(name, "FragmentationNeeded"):
			what += fmt.Sprintf(" mtu %d", binary.BigEndian.Uint16(b[6:]))
		}
		if isError {
			nest("about", b[8:], kind)
		}
	}
	return fmt.Sprintf("%s > %s %s, %s%s", src, dst, what, strings.Join(h.notes, ", "), inside)
}
