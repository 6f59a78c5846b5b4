package dpdk

import (
	"encoding/hex"
	"slices"
)

// An rssRule has an Intel 800 NIC spread one type of frame by the addresses of its outer IP header.
// The driver runs the sample through a copy of the NIC's parser to learn the type, and hashes the bytes under the mask.
type rssRule struct {
	sample, mask string // in hexadecimal
}

// The numbers of the protocols in the samples.
const (
	protoICMP     = 1
	protoIPv4     = 4
	protoTCP      = 6
	protoUDP      = 17
	protoIPv6     = 41
	protoFragment = 44
	protoICMPv6   = 58
	protoOther    = 253
)

// rssRules returns a rule for each type that the NIC would otherwise leave on its first queue: fragments, and
// tunnels of one family in the other. Its parser gives a tunnel a type for each kind of packet inside.
func rssRules() (rules []rssRule) {
	tcp := slices.Concat(make([]byte, 12), []byte{0x50}, make([]byte, 7))
	udp := []byte{0, 0, 0, 0, 0, 8, 0, 0}
	other := make([]byte, 8)
	fragment4 := ipv4Sample(protoOther, other)
	fragment4[6] = 0x20 // more fragments
	fragment6 := ipv6Sample(protoFragment, []byte{protoOther, 0, 0, 1, 0, 0, 0, 0})

	packets := [][]byte{fragment4, fragment6}
	for _, inner := range [][]byte{
		ipv4Sample(protoTCP, tcp), ipv4Sample(protoUDP, udp), ipv4Sample(protoICMP, other),
		ipv4Sample(protoOther, other), fragment4,
	} {
		packets = append(packets, ipv6Sample(protoIPv4, inner))
	}
	for _, inner := range [][]byte{
		ipv6Sample(protoTCP, tcp), ipv6Sample(protoUDP, udp), ipv6Sample(protoICMPv6, other),
		ipv6Sample(protoOther, other), fragment6,
	} {
		packets = append(packets, ipv4Sample(protoIPv6, inner))
	}
	for _, packet := range packets {
		rules = append(rules, ruleFor(packet))
	}
	return rules
}

func ipv4Sample(proto byte, payload []byte) []byte {
	header := [20]byte{0: 0x45, 3: byte(20 + len(payload)), 8: 64, 9: proto}
	return slices.Concat(header[:], payload)
}

func ipv6Sample(proto byte, payload []byte) []byte {
	header := [40]byte{0: 0x60, 5: byte(len(payload)), 6: proto, 7: 64}
	return slices.Concat(header[:], payload)
}

func ruleFor(packet []byte) rssRule {
	ethernet := [14]byte{12: 0x08}
	first, end := 12, 20 // of the two addresses
	if packet[0]>>4 == 6 {
		ethernet = [14]byte{12: 0x86, 13: 0xdd}
		first, end = 8, 40
	}
	frame := slices.Concat(ethernet[:], packet)
	mask := make([]byte, len(frame))
	for i := first; i < end; i++ {
		mask[len(ethernet)+i] = 0xff
	}
	return rssRule{sample: hex.EncodeToString(frame), mask: hex.EncodeToString(mask)}
}
