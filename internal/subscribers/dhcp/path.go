package dhcp

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"slices"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv6"

	"softwired/relay"
)

const ipv6Len, udpLen = 40, 8

// A returnPath is how a request came, and so how its answer goes back.
type returnPath struct {
	relay.PuntedPacket
	peer, own netip.AddrPort
	inner     [2]netip.Addr          // the client and the server, if it came through the softwire
	relayed   []*dhcpv6.RelayMessage // from the outermost
	wantsBR   bool                   // it asked for option 90, the relay's address (RFC 8539, 7.1)
}

func (w *returnPath) wrapped() bool { return w.own.Port() == dhcpv6.DefaultServerPort }

// read notes the way of a packet that the engine handed over, and returns the DHCPv4 message in it. The
// packet has a bare IPv6 header, and then UDP, or IPv4 with no options and UDP.
func (w *returnPath) read(packet []byte) (*dhcpv4.DHCPv4, error) {
	const ipv4Len = 20
	var ip layers.IPv6
	if len(packet) < ipv6Len+udpLen || ip.DecodeFromBytes(packet, gopacket.NilDecodeFeedback) != nil {
		return nil, errors.New("it is cut short")
	}
	udp := packet[ipv6Len:]
	if ip.NextHeader == layers.IPProtocolIPv4 && len(udp) >= ipv4Len+udpLen {
		w.inner = [2]netip.Addr{netip.AddrFrom4([4]byte(udp[12:])), netip.AddrFrom4([4]byte(udp[16:]))}
		udp = udp[ipv4Len:]
	}
	w.peer = netip.AddrPortFrom(netip.AddrFrom16([16]byte(ip.SrcIP)), binary.BigEndian.Uint16(udp))
	w.own = netip.AddrPortFrom(netip.AddrFrom16([16]byte(ip.DstIP)), binary.BigEndian.Uint16(udp[2:]))
	payload := udp[udpLen:]
	if w.wrapped() && len(payload) > 0 && dhcpv6.MessageType(payload[0]) == dhcpv6.MessageTypeRelayForward {
		outer, err := dhcpv6.FromBytes(payload)
		for err == nil && outer.IsRelay() {
			w.relayed = append(w.relayed, outer.(*dhcpv6.RelayMessage))
			outer, err = dhcpv6.DecapsulateRelay(outer)
		}
		if err != nil {
			return nil, err
		}
		payload = outer.ToBytes()
	}
	if w.wrapped() {
		query, err := dhcpv6.MessageFromBytes(payload)
		w.wantsBR = err == nil && query.Options.RequestedOptions().Contains(dhcpv6.OptionS46BR)
	}
	return Unwrap(payload, w.wrapped(), dhcpv6.MessageTypeDHCPv4Query)
}

// sender returns the client's IPv6 address. Behind a DHCPv6 relay it may be link-local.
func (w *returnPath) sender() netip.Addr {
	if len(w.relayed) == 0 {
		return w.peer.Addr()
	}
	a, _ := netip.AddrFromSlice(w.relayed[len(w.relayed)-1].PeerAddr)
	return a
}

// answer returns the packet that takes m back to the client.
func (w *returnPath) answer(m *dhcpv4.DHCPv4, br netip.Addr) relay.PuntedPacket {
	var more []dhcpv6.Option
	if w.wantsBR {
		more = append(more, &dhcpv6.OptionGeneric{OptionCode: dhcpv6.OptionS46BR, OptionData: br.AsSlice()})
	}
	payload := Wrap(m, w.wrapped(), dhcpv6.MessageTypeDHCPv4Response, more...)
	for _, hop := range slices.Backward(w.relayed) {
		reply := dhcpv6.RelayMessage{
			MessageType: dhcpv6.MessageTypeRelayReply,
			HopCount:    hop.HopCount,
			LinkAddr:    hop.LinkAddr,
			PeerAddr:    hop.PeerAddr,
		}
		if id := hop.GetOneOption(dhcpv6.OptionInterfaceID); id != nil {
			reply.AddOption(id)
		}
		reply.AddOption(&dhcpv6.OptionGeneric{OptionCode: dhcpv6.OptionRelayMsg, OptionData: payload})
		payload = reply.ToBytes()
	}
	ip := &layers.IPv6{
		Version:    6,
		HopLimit:   64,
		NextHeader: layers.IPProtocolUDP,
		SrcIP:      w.own.Addr().AsSlice(),
		DstIP:      w.peer.Addr().AsSlice(),
	}
	udp := &layers.UDP{SrcPort: layers.UDPPort(w.own.Port()), DstPort: layers.UDPPort(w.peer.Port())}
	all := []gopacket.SerializableLayer{ip, udp, gopacket.Payload(payload)}
	// None of these calls can fail with addresses of the right families.
	_ = udp.SetNetworkLayerForChecksum(ip)
	if w.inner[0].IsValid() {
		inner := &layers.IPv4{
			Version:  4,
			TTL:      64,
			Protocol: layers.IPProtocolUDP,
			SrcIP:    Address(m.ServerIdentifier()).AsSlice(),
			DstIP:    w.inner[0].AsSlice(),
		}
		if w.inner[0].IsUnspecified() || m.MessageType() == dhcpv4.MessageTypeNak {
			inner.DstIP = net.IPv4bcast
		}
		_ = udp.SetNetworkLayerForChecksum(inner)
		ip.NextHeader = layers.IPProtocolIPv4
		all = slices.Insert(all, 1, gopacket.SerializableLayer(inner))
	}
	buffer := gopacket.NewSerializeBuffer()
	p := w.PuntedPacket
	_ = gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, all...)
	p.Packet = buffer.Bytes()
	if sum := p.Packet[len(p.Packet)-len(payload)-2:]; binary.BigEndian.Uint16(sum) == 0 {
		binary.BigEndian.PutUint16(sum, 0xffff) // gopacket leaves the zero that means "none"
	}
	return p
}
