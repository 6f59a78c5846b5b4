package xlat

import (
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// shortestQuote is the least that may stand before extensions (RFC 4884, 5.1).
const shortestQuote = 128

// translateError is sections 4.3 and 5.3. The quote's payload stays where it is, and the three
// headers before it are written anew.
func translateError(p, quote *header.Packet, m *Mapping) verdict.Verdict {
	// The checksum is made anew, which would hide damage if it were not checked here.
	if p.MessageSum().Checksum() != 0 {
		return verdict.BadChecksum
	}
	_, extensions, ok := p.Message().Split(p.V6)
	if !ok {
		return verdict.BadQuote
	}
	var k header.Kind
	if p.V6 {
		k, ok = kindTo4(p.Message(), quote, m)
	} else {
		k, ok = kindTo6(p.Message(), quote, m)
	}
	if !ok || !quotable(quote) {
		return verdict.Untranslatable
	}

	translateFields(&p.IP, m.Src, m.Dst, m.ID)
	p.HasID, p.DF = false, false
	proto := quote.Proto
	before := header.Addresses(quote.Src, quote.Dst)
	translateFields(&quote.IP, m.QuoteSrc, m.QuoteDst, m.ID)
	room := icmp.MaxLen(p.V6) - p.Len() - header.ICMPLen
	at := p.Body + header.ICMPLen + quote.Body
	n := min(len(quote.Payload()), room-quote.Len())
	quote.Buf = p.Buf[:at+n]
	quote.Body = at
	if quote.Offset == 0 {
		Transport(quote.Payload(), proto, quote.PayloadLen, before, header.Addresses(quote.Src, quote.Dst))
	}

	if quoted := keepExtensions(p, quote, k.QuoteUnit(p.V6), room, extensions, m); quoted > 0 {
		k = k.WithQuoteLen(quoted, p.V6)
	} else {
		p.Buf = quote.Buf
	}
	quote.WriteHeader()
	p.Body = quote.Start - header.ICMPLen
	icmp.Finish(p, k)
	return verdict.OK
}

// PlainKind returns what the header of an error becomes in the other family, if that depends on nothing but its
// type and code. Such an error has no extensions, no MTU and no pointer.
func PlainKind(msg header.ICMP, v6 bool) (header.Kind, bool) {
	switch {
	case msg.Rest() != 0:
		return header.Kind{}, false
	case v6 && msg.Type() != header.ICMPv6TooBig:
		return kindTo4(msg, nil, nil)
	case !v6 && msg.Code() != header.CodeFragmentationNeeded:
		return kindTo6(msg, nil, nil)
	}
	return header.Kind{}, false
}

// quotable is Check for a quote, which may be cut short anywhere but in an echo's header.
func quotable(q *header.Packet) bool {
	m := q.Message()
	fitsIPv4 := !q.V6 || q.Offset+q.PayloadLen <= header.MaxLen-header.IPv4Len
	startsICMP := q.IsICMP() && q.Offset == 0
	return translatable(q) && fitsIPv4 && (!startsICMP || m != nil && m.IsEcho(q.V6))
}

// keepExtensions moves the quote's payload up against the extensions at the end of p, cut or padded
// to a whole number of units, and returns the quote's length. It returns 0 if they do not fit whole,
// since a part of them would fail their checksum.
func keepExtensions(p, quote *header.Packet, unit, room int, extensions []byte, m *Mapping) int {
	var named []byte
	if m.Router != (rules.Addr{}) {
		most := room - shortestQuote
		buf := m.Room(most)
		named = nameRouter(buf[len(buf):len(buf):len(buf)+most], extensions, m.Router)
	}
	if named != nil {
		extensions = named
	}
	if len(extensions) == 0 || unit == 0 || len(extensions) > room-shortestQuote {
		return 0
	}
	n := min(quote.Len()+len(quote.Payload()), room-len(extensions))
	if n > shortestQuote {
		n -= n % unit
	}
	padded := max(n, shortestQuote)
	before := p.Len() + header.ICMPLen + padded
	if named != nil || len(p.Buf)-len(extensions)-before < header.Headroom {
		buf := m.Room(before + len(extensions))
		p.Buf = append(buf[:len(buf)+before], extensions...)
	}
	end := len(p.Buf) - len(extensions)
	at := end - padded + quote.Len()
	moved := copy(p.Buf[at:], quote.Payload()[:n-quote.Len()])
	clear(p.Buf[at+moved : end])
	quote.Buf = p.Buf[:end]
	quote.Body = at
	return padded
}
