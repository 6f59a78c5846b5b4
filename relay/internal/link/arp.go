package link

import (
	"encoding/binary"

	"softwired/relay/internal/header"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

var be = binary.BigEndian

// A Message is a question or an answer about one address, in either protocol.
type Message struct {
	Asks      bool
	Target    rules.Addr // the address asked about, or the one that an ARP answer goes to
	Sender    rules.Addr // the address that SenderMAC belongs to; zero in a probe for duplicates
	SenderMAC header.MAC // may be zero
	Tentative bool       // it must not replace a MAC that is known
}

const (
	arpLen            = 28
	arpIPv4OnEthernet = 0x0001_0800_06_04
	arpRequest        = 1
	arpReply          = 2
)

// ParseARP reads an ARP packet (RFC 826).
func ParseARP(b []byte) (Message, verdict.Verdict) {
	if len(b) < arpLen {
		return Message{}, verdict.Truncated
	}
	op := be.Uint16(b[6:])
	m := Message{
		Asks: op == arpRequest, SenderMAC: header.ReadMAC(b[8:]),
		Sender: rules.Addr{Lo: uint64(be.Uint32(b[14:]))}, Target: rules.Addr{Lo: uint64(be.Uint32(b[24:]))},
	}
	if be.Uint64(b)>>16 != arpIPv4OnEthernet || op != arpRequest && op != arpReply || m.SenderMAC.IsGroup() {
		return m, verdict.Malformed
	}
	return m, verdict.OK
}

// appendARP appends m as an ARP packet. An answer goes to targetMAC.
func appendARP(b []byte, m Message, targetMAC header.MAC) []byte {
	op := uint64(arpReply)
	if m.Asks {
		op = arpRequest
	}
	b = be.AppendUint64(b, arpIPv4OnEthernet<<16|op)
	b = be.AppendUint32(appendMAC(b, m.SenderMAC), uint32(m.Sender.Lo))
	return be.AppendUint32(appendMAC(b, targetMAC), uint32(m.Target.Lo))
}

func appendMAC(b []byte, m header.MAC) []byte {
	return be.AppendUint32(be.AppendUint16(b, uint16(m>>32)), uint32(m))
}
