package pcp

import (
	"net/netip"
	"slices"
	"time"

	"softwired/relay"
)

// The opcodes and results of RFC 6886.
const (
	pmpAddress, pmpUDP, pmpTCP = 0, 1, 2

	pmpRefused, pmpNetworkFailure, pmpNoResources, pmpUnsupported = 2, 3, 4, 5
)

func (s *Server) answerPMP(request []byte, from netip.Addr) []byte {
	op := request[1]
	respond := func(result byte, rest ...byte) []byte {
		return append(be.AppendUint32([]byte{0, op | isResponse, 0, result}, s.epoch()), rest...)
	}
	switch {
	case op == pmpAddress && s.Public.IsValid():
		return respond(success, s.Public.AsSlice()...)
	case op == pmpAddress:
		return respond(pmpNetworkFailure, 0, 0, 0, 0)
	case op > pmpTCP:
		response := slices.Concat(request, make([]byte, max(8-len(request), 0)))
		copy(response, respond(pmpUnsupported)[:4])
		return response
	case len(request) < 12:
		return nil
	}
	r := relay.PortRequest{
		Protocol: [...]uint8{pmpUDP: udp, pmpTCP: tcp}[op],
		Inside:   netip.AddrPortFrom(from, be.Uint16(request[4:])),
		Port:     be.Uint16(request[6:]),
		Lifetime: min(time.Duration(be.Uint32(request[8:]))*time.Second, longestLife),
	}
	outside := netip.AddrPort{}
	result := byte(pmpRefused)
	if r.Inside.Port() != 0 || r.Lifetime == 0 {
		var err error
		outside, err = s.Grant(r)
		result = map[byte]byte{
			notAuthorized:  pmpRefused,
			networkFailure: pmpNetworkFailure,
			overQuota:      pmpNoResources,
			noResources:    pmpNoResources,
		}[resultOf(err)]
	}
	if result != success {
		r.Lifetime = 0
	}
	return be.AppendUint32(be.AppendUint16(respond(result, request[4:6]...), outside.Port()),
		uint32(r.Lifetime.Seconds()))
}
