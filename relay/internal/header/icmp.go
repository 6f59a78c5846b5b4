package header

// ICMPLen is the length of the header of an ICMP or ICMPv6 message.
const ICMPLen = 8

// ICMP types (RFC 792).
const (
	ICMPEchoReply    = 0
	ICMPUnreachable  = 3
	ICMPSourceQuench = 4
	ICMPRedirect     = 5
	ICMPEcho         = 8
	ICMPTimeExceeded = 11
	ICMPParameter    = 12
)

// Codes of ICMPUnreachable.
const (
	CodeHost                = 1
	CodeProtocol            = 2
	CodePort                = 3
	CodeFragmentationNeeded = 4
	CodeSourceRoute         = 5
	CodeHostProhibited      = 10
	CodeProhibited          = 13
)

// ICMPv6 types (RFC 4443, 4861 and 3810).
const (
	ICMPv6Unreachable    = 1
	ICMPv6TooBig         = 2
	ICMPv6TimeExceeded   = 3
	ICMPv6Parameter      = 4
	ICMPv6Echo           = 128
	ICMPv6EchoReply      = 129
	ICMPv6Solicitation   = 135
	ICMPv6Advertisement  = 136
	ICMPv6ListenerReport = 143
)

// Codes of ICMPv6Unreachable.
const (
	Code6NoRoute      = 0
	Code6Prohibited   = 1
	Code6Address      = 3
	Code6Port         = 4
	Code6SourcePolicy = 5
)

// ICMP is a message of either family.
type ICMP []byte

func (m ICMP) Type() uint8      { return m[0] }
func (m ICMP) Code() uint8      { return m[1] }
func (m ICMP) Checksum() []byte { return m[2:4] }
func (m ICMP) Rest() uint32     { return be.Uint32(m[4:]) } // an MTU, a pointer or a length
func (m ICMP) EchoID() uint16   { return be.Uint16(m[4:]) }
func (m ICMP) Body() []byte     { return m[ICMPLen:] }

func (m ICMP) SetType(t uint8)        { m[0] = t }
func (m ICMP) SetChecksum(sum uint16) { be.PutUint16(m[2:], sum) }

// IsEcho reports whether m is an echo request or reply.
func (m ICMP) IsEcho(v6 bool) bool {
	if v6 {
		return m.Type() == ICMPv6Echo || m.Type() == ICMPv6EchoReply
	}
	return m.Type() == ICMPEcho || m.Type() == ICMPEchoReply
}

// IsError reports whether m quotes a packet.
func (m ICMP) IsError(v6 bool) bool {
	if v6 {
		return m.Type() < ICMPv6Echo
	}
	switch m.Type() {
	case ICMPUnreachable, ICMPSourceQuench, ICMPRedirect, ICMPTimeExceeded, ICMPParameter:
		return true
	}
	return false
}

// A Kind is the header of an ICMP message, less its checksum.
type Kind struct {
	Type, Code uint8
	Rest       uint32
}

// Word returns the header with a checksum of zero.
func (k Kind) Word() uint64 { return uint64(k.Type)<<56 | uint64(k.Code)<<48 | uint64(k.Rest) }

// Append appends the Word.
func (k Kind) Append(b []byte) []byte { return be.AppendUint64(b, k.Word()) }

// lengthField returns where in Rest an error of type t gives the length of its quote, and in what
// unit (RFC 4884, section 4). The unit is 0 if the type has no such field.
func lengthField(t uint8, v6 bool) (shift, unit int) {
	switch {
	case v6 && (t == ICMPv6Unreachable || t == ICMPv6TimeExceeded):
		return 24, 8
	case !v6 && (t == ICMPUnreachable || t == ICMPTimeExceeded || t == ICMPParameter):
		return 16, 4
	}
	return 0, 0
}

// Split returns an error's quote and the extensions after it. If its length field points past
// the end, ok is false and all is quote.
func (m ICMP) Split(v6 bool) (quote, extensions []byte, ok bool) {
	shift, unit := lengthField(m.Type(), v6)
	body := m.Body()
	n := int(uint8(m.Rest()>>shift)) * unit
	if n == 0 || n > len(body) {
		return body, nil, n == 0
	}
	return body[:n], body[n:], true
}

// QuoteUnit returns the unit in which k counts a quote before extensions, or 0 if it takes none.
func (k Kind) QuoteUnit(v6 bool) int {
	_, unit := lengthField(k.Type, v6)
	return unit
}

// WithQuoteLen returns k saying that extensions follow n bytes of quote.
func (k Kind) WithQuoteLen(n int, v6 bool) Kind {
	shift, unit := lengthField(k.Type, v6)
	k.Rest |= uint32(n/unit) << shift
	return k
}

// ICMPProto returns the protocol number of a family's ICMP.
func ICMPProto(v6 bool) uint8 {
	if v6 {
		return ProtoICMPv6
	}
	return ProtoICMP
}
