package xlat

import (
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/verdict"
)

// shortestQuote is the least that may stand before extensions (RFC 4884, 5.1).
const shortestQuote = 128

var padding [shortestQuote]byte

// translateError is sections 4.3 and 5.3. h is the translated outer header.
func translateError(out *header.Packet, buf []byte, h *header.IP, p, quote *header.Packet, m *Mapping) verdict.Verdict {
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
	var inner header.IP
	if !ok || translateHeader(&inner, quote, m.QuoteSrc, m.QuoteDst, m.ID) != verdict.OK {
		return verdict.Untranslatable
	}

	// The quote is put together at the end of buf, clear of the message that is built at its start.
	limit := icmp.MaxLen(h.V6)
	h.HasID, h.DF = false, false
	room := limit - h.Len() - header.ICMPLen
	body := inner.Append(buf[limit:limit])
	body = append(body, quote.Payload[:min(len(quote.Payload), room-len(body))]...)
	if v := translatePayload(body[inner.Len():], &quote.IP, &inner); v != verdict.OK {
		return v
	}

	// Extensions stay if they fit whole, at the quote's expense. A part of them would fail their checksum.
	unit := k.QuoteUnit(h.V6)
	if len(extensions) == 0 || unit == 0 || len(extensions) > room-shortestQuote {
		icmp.Build(out, buf, h, k, body)
		return verdict.OK
	}
	n := min(len(body), room-len(extensions))
	if n > shortestQuote {
		n -= n % unit
	}
	pad := padding[min(n, shortestQuote):]
	icmp.Build(out, buf, h, k.WithQuoteLen(n+len(pad), h.V6), body[:n], pad, extensions)
	return verdict.OK
}
